package activities

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/recovery"
)

const (
	electionTimeout = 20 * time.Second
	// generationLeap takes a timeline past any change that only a silent member has heard of.
	// Otherwise the new catalog could give that generation's number to other members.
	generationLeap = 100
)

// judgeLogs finds out what the safekeepers have left of each branch.
func (r *rescue) judgeLogs(ctx context.Context, timelines []catalog.SalvagedTimeline) error {
	verdicts := make([]recovery.Verdict, len(timelines))
	err := r.await(ctx, r.terms, func(last bool) (lack string, err error) {
		polls, err := r.poll(ctx, timelines)
		if err != nil {
			return "", err
		}
		for i, l := range timelines {
			if verdicts[i] = polls[i].Judge(l); l.Retired() || r.terms.Gone {
				continue
			}
			if doubt := verdicts[i].Doubt(); doubt != "" {
				return fmt.Sprintf("branch %s has no quorum, and %s: start them, and run `varve recover` again; "+
					"if they are gone for good, `varve recover --safekeepers-gone` goes on with the WAL that is left", l.Name, doubt), nil
			}
			if unheard := verdicts[i].Unheard; len(unheard) > 0 && !last {
				lack = fmt.Sprintf("safekeepers %v do not answer", unheard)
			}
		}
		return lack, nil
	})
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for i := range timelines {
		if l := &timelines[i]; !l.Retired() {
			group.Go(func() error { return r.settleLog(ctx, l, verdicts[i]) })
		}
	}
	return group.Wait()
}

// poll asks every safekeeper about every timeline, and gives up on a node at its first silence.
func (r *rescue) poll(ctx context.Context, timelines []catalog.SalvagedTimeline) ([]recovery.Poll, error) {
	nodes, err := r.catalog.Nodes(ctx, schemas.RoleSafekeeper)
	if err != nil {
		return nil, err
	}
	polls := make([]recovery.Poll, len(timelines))
	for i := range polls {
		polls[i].Answers = map[schemas.NodeID]recovery.Answer{}
	}
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(fanOut)
	for _, node := range nodes {
		group.Go(func() error {
			silent := node.Availability != schemas.Active
			for i, l := range timelines {
				answer, err := recovery.Answer{}, errOffline
				if !silent {
					answer, err = r.ask(ctx, node.Node, l.ID)
					silent = schemas.Retryable(err)
				}
				mu.Lock()
				if err == nil {
					polls[i].Answers[node.ID] = answer
				} else {
					polls[i].Silent = append(polls[i].Silent, node.ID)
				}
				mu.Unlock()
			}
			return nil
		})
	}
	_ = group.Wait() // None fails.
	return polls, ctx.Err()
}

func (r *rescue) ask(ctx context.Context, node schemas.Node, id schemas.TimelineID) (recovery.Answer, error) {
	defer progress(ctx, fmt.Sprintf("asked safekeeper %d for timeline %s", node.ID, id))
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	member, ref := safekeeper.New(node, r.token), schemas.TimelineRef{Tenant: r.attempt.Tenant, Timeline: id}
	status, err := member.Status(ctx, ref)
	if schemas.CodeOf(err) != schemas.CodeNotFound {
		return recovery.Answer{Copy: &status}, err
	}
	tombstone, err := member.Tombstone(ctx, ref)
	if tombstone.Whole {
		tombstone.Generation = math.MaxUint32
	}
	return recovery.Answer{Tombstone: tombstone.Generation}, err
}

// settleLog holds an election where there is a quorum. That commits all that was ever
// acknowledged, and deposes an endpoint that has outlived the catalog.
func (r *rescue) settleLog(ctx context.Context, l *catalog.SalvagedTimeline, v recovery.Verdict) error {
	l.Log = catalog.SalvagedLog{Configuration: v.Configuration, Holders: v.Holders, Lacking: v.Lacking()}
	if v.Quorum {
		ref := schemas.TimelineRef{Tenant: r.attempt.Tenant, Timeline: l.ID}
		if len(v.Unheard) > 0 {
			l.Log.Configuration.Generation += generationLeap
		}
		proposer, err := r.electAmong(ctx, ref, l.Log)
		if err != nil {
			return fmt.Errorf("branch %s: %w", l.Name, err)
		}
		head := proposer.Start()
		proposer.Close()
		if head >= l.Furthest { // Otherwise the copies are older than the layers, as from a backup.
			l.Log.Head, l.Log.Intact = head, !v.Pruned
		}
	}
	if !l.Log.Intact && l.Cutoff > l.Uploaded {
		return schemas.Errorf(schemas.CodeBroken, "branch %s has lost its log, and one partition ends at %s while another starts at %s", l.Name, l.Uploaded, l.Cutoff)
	}
	return nil
}

// electAmong first gives the newest configuration to the members that hold the log.
func (r *rescue) electAmong(ctx context.Context, ref schemas.TimelineRef, log catalog.SalvagedLog) (*safekeeper.Proposer, error) {
	route, err := r.catalog.SafekeeperRoute(ctx, log.Configuration)
	if err != nil {
		return nil, err
	}
	for _, node := range route.Nodes {
		if !slices.Contains(log.Holders, node.ID) {
			continue
		}
		err := r.try(ctx, schemas.RoleSafekeeper, node.ID, func(ctx context.Context, node schemas.Node) error {
			_, err := safekeeper.New(node, r.token).Configure(ctx, ref, log.Configuration)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return r.elect(ctx, ref, route)
}

func (r *rescue) elect(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute) (*safekeeper.Proposer, error) {
	if err := r.catalog.CheckAttempt(ctx, r.attempt); err != nil {
		return nil, err
	}
	bounded, cancel := context.WithTimeout(ctx, electionTimeout)
	defer cancel()
	proposer, err := safekeeper.Elect(bounded, safekeeper.ProposerConfig{Timeline: ref, Route: route, Token: r.token})
	if err != nil {
		return nil, passing(err)
	}
	progress(ctx, "won timeline "+ref.Timeline.String()+" at "+proposer.Start().String())
	// If this attempt is still in charge, no endpoint has written, and any that starts deposes it.
	if err := r.catalog.CheckAttempt(ctx, r.attempt); err != nil {
		proposer.Close()
		return nil, err
	}
	return proposer, nil
}

// passing lets a step try again after a rival proposer, which can only be another attempt.
func passing(err error) error {
	if schemas.CodeOf(err) == schemas.CodeStale {
		return schemas.Errorf(schemas.CodeUnavailable, "%w", err)
	}
	return err
}
