package client

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

const (
	callTimeout = 10 * time.Second
	// stragglerTimeout is how long a call goes on after its step has succeeded without it.
	stragglerTimeout = time.Second
	// Once a majority is there, the others have this long to answer, and to finish a pull.
	lifeSignPatience = 100 * time.Millisecond
	pullPatience     = 10 * time.Second
)

// step calls the nodes of a Change side by side.
type step struct {
	Change
	token schemas.Secret
	what  string // What the nodes are to do, for errors.
}

type target struct {
	*Client
	id schemas.NodeID
}

type answer struct {
	id     schemas.NodeID
	status Status
	err    error
}

type (
	call func(context.Context, target) (Status, error)
	// judge takes one answer after another, and says when they suffice or the step is lost.
	judge func(answer) (enough bool, err error)
)

func (c Change) step(token schemas.Secret, what string) step {
	return step{Change: c, token: token, what: what}
}

func (s Status) report() consensus.Report {
	return consensus.Report{
		Generation: s.Configuration.Generation, Term: s.Term,
		Position: consensus.Position{LastLogTerm: s.LastLogTerm, Flush: s.FlushLSN},
	}
}

func succeeded(a answer) bool { return a.err == nil }

func majorityOf(set []schemas.NodeID, counts func(answer) bool) judge {
	count := 0
	return func(a answer) (bool, error) {
		if counts(a) {
			count++
		}
		return count > len(set)/2, nil
	}
}

// tally gathers until a Tally of the answers is enough.
func (s step) tally(ctx context.Context, set []schemas.NodeID, ask call, enough func(*consensus.Tally) bool) error {
	tally := consensus.NewTally(s.Configuration)
	return s.gather(ctx, set, 0, ask, func(a answer) (bool, error) {
		if a.err != nil {
			return false, nil //nolint:nilerr // The others may still make a majority.
		}
		err := tally.Add(a.id, a.status.report())
		return enough(tally), err
	})
}

// gather asks each of set, and returns when the answers suffice and the rest have had patience.
func (s step) gather(ctx context.Context, set []schemas.NodeID, patience time.Duration, ask call, decide judge) (err error) {
	if len(set) == 0 {
		return schemas.Errorf(schemas.CodeInvalid, "%+v has no safekeepers that could %s: read the configuration of timeline %s again", s.Configuration, s.what, s.Timeline)
	}
	answers, cancel := s.broadcast(ctx, set, ask)
	defer func() {
		if err != nil {
			cancel()
		} else {
			time.AfterFunc(stragglerTimeout, cancel)
		}
	}()
	var heard []answer
	var enoughWaiting <-chan time.Time
	for len(heard) < len(set) {
		select {
		case a := <-answers:
			heard = append(heard, a)
			enough, err := decide(a)
			if schemas.CodeOf(a.err) == schemas.CodeStale {
				return a.err
			} else if err != nil || enough && patience == 0 {
				return err
			} else if enough && enoughWaiting == nil {
				enoughWaiting = time.After(patience)
			}
		case <-enoughWaiting:
			return nil
		case <-ctx.Done():
			return s.noMajority(set, heard)
		}
	}
	if enoughWaiting == nil {
		return s.noMajority(set, heard)
	}
	return nil
}

// broadcast starts calls that last until cancel, so that a slow node is not left out of a step.
func (s step) broadcast(ctx context.Context, set []schemas.NodeID, ask call) (_ <-chan answer, cancel func()) {
	ctx, cancel = context.WithCancel(context.WithoutCancel(ctx))
	answers := make(chan answer, len(set))
	for _, id := range set {
		i := slices.IndexFunc(s.Nodes, func(n schemas.Node) bool { return n.ID == id })
		if i < 0 {
			answers <- answer{id: id, err: schemas.Errorf(schemas.CodeUnavailable, "its address is unknown")}
			continue
		}
		go func() {
			status, err := ask(ctx, target{Client: New(s.Nodes[i], s.token), id: id})
			answers <- answer{id: id, status: status, err: err}
		}()
	}
	return answers, cancel
}

func (s step) noMajority(set []schemas.NodeID, heard []answer) error {
	var text strings.Builder
	for _, id := range set {
		switch i := slices.IndexFunc(heard, func(a answer) bool { return a.id == id }); {
		case i < 0:
			fmt.Fprintf(&text, "; safekeeper %d has not answered", id)
		case heard[i].err != nil:
			fmt.Fprintf(&text, "; safekeeper %d: %v", id, heard[i].err)
		default:
			fmt.Fprintf(&text, "; safekeeper %d is at %s of term %d", id, heard[i].status.FlushLSN, heard[i].status.LastLogTerm)
		}
	}
	return schemas.Errorf(schemas.CodeUnavailable,
		"too few safekeepers of timeline %s could %s (%s): check them with `varve safekeeper list`", s.Timeline, s.what, text.String()[2:])
}
