package client

import (
	"context"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// This file runs the steps of a membership change against safekeepers. Package consensus
// makes the decisions. Each step may be repeated, also beside itself. It answers CodeStale
// if a rival has gone further, and CodeUnavailable if it found no majority.

const (
	syncRounds = 3
	syncPoll   = 5 * time.Millisecond
	// syncPatience is how long a member may stand still while a proposer should be feeding it.
	syncPatience = 500 * time.Millisecond
)

// Change is a timeline's configuration, as the catalog has stored it, and its addresses.
type Change struct {
	Timeline      schemas.TimelineRef   `json:"timeline"`
	Configuration schemas.Configuration `json:"conf"`
	Nodes         []schemas.Node        `json:"nodes"` // A member that is left out counts as down.
}

// SyncPoint is the position and the term that a majority of the new set must reach.
type SyncPoint = consensus.SyncPoint

// Joint returns the configuration that moves a timeline from present to desired. That is
// present itself if the change is under way, or if there is nothing to change. It answers
// CodeConflict while another change is under way.
func Joint(present schemas.Configuration, desired []schemas.NodeID) (schemas.Configuration, error) {
	return consensus.Joint(present, desired)
}

// Final returns the configuration that completes joint. Store it only after AwaitSync.
func Final(joint schemas.Configuration) schemas.Configuration { return consensus.Final(joint) }

// Abort returns the configuration that undoes joint.
func Abort(joint schemas.Configuration) schemas.Configuration { return consensus.Abort(joint) }

// Excluded returns the members of joint that next leaves out. Exclude them after Announce.
func Excluded(joint, next schemas.Configuration) []schemas.NodeID {
	return consensus.Excluded(joint, next)
}

// Prefetch has the desired nodes copy the log before the change begins, so that commits
// need not wait for that. The copies have no say until a joint configuration names them.
func Prefetch(ctx context.Context, token schemas.Secret, present Change, desired []schemas.NodeID) error {
	return present.step(token, "copy the log").seed(ctx, desired, func(id schemas.NodeID) bool {
		return !consensus.IsMember(present.Configuration, id)
	})
}

// Fence delivers the joint configuration to the old set, which then decides nothing alone.
func Fence(ctx context.Context, token schemas.Secret, joint Change) (point SyncPoint, err error) {
	s := joint.step(token, "take the joint configuration")
	err = s.tally(ctx, joint.Configuration.Members, s.deliver, func(t *consensus.Tally) (known bool) {
		point, known = t.SyncPoint()
		return known
	})
	return point, err
}

// Seed has the new members that lack the log copy it from the old ones.
func Seed(ctx context.Context, token schemas.Secret, joint Change) error {
	return joint.step(token, "copy the log").seed(ctx, joint.Configuration.NewMembers, func(schemas.NodeID) bool { return false })
}

// RaiseTerm keeps the new set from awarding a term that the old one has.
func RaiseTerm(ctx context.Context, token schemas.Secret, joint Change, point SyncPoint) error {
	s, set := joint.step(token, "raise their term"), joint.Configuration.NewMembers
	return s.gather(ctx, set, 0, func(ctx context.Context, c target) (Status, error) { return s.bump(ctx, c, point.Term) }, majorityOf(set, succeeded))
}

// AwaitSync returns once a majority of the new set has reached point. It may hold WAL that
// was never committed, and whose only holder has died, so a failed round asks for another.
func AwaitSync(ctx context.Context, token schemas.Secret, joint Change, point SyncPoint) error {
	s := joint.step(token, "catch up")
	for round := 1; ; round++ {
		goal := point
		err := s.tally(ctx, joint.Configuration.NewMembers,
			func(ctx context.Context, c target) (Status, error) { return s.catchUp(ctx, c, goal) },
			func(t *consensus.Tally) bool { return t.Ready(goal) })
		if !schemas.Retryable(err) || round == syncRounds || ctx.Err() != nil {
			return err
		}
		if point, err = Fence(ctx, token, joint); err != nil {
			return err
		}
	}
}

// Announce delivers a configuration that is not joint to a majority of its members.
func Announce(ctx context.Context, token schemas.Secret, settled Change) error {
	s := settled.step(token, "take the configuration")
	return s.tally(ctx, settled.Configuration.Members, s.deliver, (*consensus.Tally).Delivered)
}

// seed has those of set pull that lack the log, or whose copy is suspect. A majority would
// do, but each node that shows a sign of life is given time: it is to hold the only copies.
func (s step) seed(ctx context.Context, set []schemas.NodeID, suspect func(schemas.NodeID) bool) error {
	pulls := map[schemas.NodeID]bool{} // Of those that are alive.
	alive := majorityOf(set, func(a answer) bool { return a.err == nil || isMissing(a.err) })
	err := s.gather(ctx, set, lifeSignPatience, s.status, func(a answer) (bool, error) {
		if a.err == nil || isMissing(a.err) {
			pulls[a.id] = a.err != nil || suspect(a.id)
		}
		return alive(a)
	})
	if err != nil {
		return err
	}
	return s.gather(ctx, set, pullPatience, func(ctx context.Context, c target) (Status, error) {
		switch pull, alive := pulls[c.id]; {
		case !alive:
			return Status{}, schemas.Errorf(schemas.CodeUnavailable, "it gave no status")
		case pull:
			return s.pull(ctx, c)
		}
		return Status{}, nil
	}, majorityOf(set, succeeded))
}

// catchUp brings one new member as near to point as it can get.
func (s step) catchUp(ctx context.Context, c target, point SyncPoint) (Status, error) {
	status, err := s.configure(ctx, c)
	behind := func() bool { return err == nil && status.report().Position.Before(point.Position) }
	for moved := time.Now(); behind() && status.Proposers > 0 && time.Since(moved) < syncPatience; {
		sleep(ctx, syncPoll)
		before := status.FlushLSN
		if status, err = s.configure(ctx, c); status.FlushLSN != before {
			moved = time.Now()
		}
	}
	if behind() || isMissing(err) {
		status, err = s.pull(ctx, c)
	}
	if err == nil && status.Term < point.Term {
		return s.bump(ctx, c, point.Term)
	}
	return status, err
}

// deliver gives a member the configuration. One that has missed the log's creation, or its
// pull, copies it now: the majority that is up may include it.
func (s step) deliver(ctx context.Context, c target) (Status, error) {
	status, err := s.configure(ctx, c)
	if isMissing(err) {
		return s.pull(ctx, c)
	}
	return status, err
}

func (s step) pull(ctx context.Context, c target) (Status, error) {
	donors := slices.DeleteFunc(slices.Clone(s.Nodes), func(n schemas.Node) bool { return !slices.Contains(s.Configuration.Members, n.ID) })
	return c.PullTimeline(ctx, s.Timeline, Pull{Configuration: s.Configuration, Donors: donors})
}

func (s step) status(ctx context.Context, c target) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return c.Status(ctx, s.Timeline)
}

func (s step) configure(ctx context.Context, c target) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return c.Configure(ctx, s.Timeline, s.Configuration)
}

func (s step) bump(ctx context.Context, c target, term schemas.Term) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return c.BumpTerm(ctx, s.Timeline, term)
}
