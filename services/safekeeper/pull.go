package safekeeper

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

const (
	maxPulls      = 16 // That run at once.
	maxDonors     = 32
	surveyTimeout = 5 * time.Second
	// stragglerGrace is how long the other donors are waited for, once a majority has answered.
	stragglerGrace = 100 * time.Millisecond
)

// pulls keeps a timeline to one pull at a time.
type pulls struct {
	slots chan struct{}

	mu      sync.Mutex
	running map[schemas.TimelineRef]chan struct{} // Closed at the end.
}

// enter waits for a turn. A caller that waits out another pull has little left to copy.
func (p *pulls) enter(ctx context.Context, ref schemas.TimelineRef) (leave func(), err error) {
	for {
		select {
		case p.slots <- struct{}{}:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
		p.mu.Lock()
		ended, busy := p.running[ref]
		if !busy {
			ended = make(chan struct{})
			p.running[ref] = ended
		}
		p.mu.Unlock()
		if !busy {
			return func() {
				p.mu.Lock()
				defer p.mu.Unlock()
				delete(p.running, ref)
				close(ended)
				<-p.slots
			}, nil
		}
		<-p.slots
		select {
		case <-ended:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// pull outlives its caller, or a log that takes longer to copy than the caller waits
// would never arrive.
func (s *server) pull(ctx context.Context, ref schemas.TimelineRef, order client.Pull) error {
	if err := errors.Join(consensus.CheckConfiguration(order.Configuration), checkDonors(order.Donors)); err != nil {
		return err
	}
	leave, err := s.pulls.enter(ctx, ref)
	if err != nil {
		return err
	}
	outcome := make(chan error, 1)
	started := s.tasks.start(func(ctx context.Context) {
		defer leave()
		outcome <- s.checked(s.pullFromBest(ctx, ref, order))
	})
	if !started {
		leave()
		return errShutDown
	}
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func checkDonors(donors []schemas.Node) error {
	seen := map[schemas.NodeID]bool{}
	for _, donor := range donors {
		if donor.ID != 0 && donor.API != "" && donor.Data != "" {
			seen[donor.ID] = true
		}
	}
	if len(seen) == 0 || len(seen) != len(donors) || len(donors) > maxDonors {
		return schemas.Errorf(schemas.CodeInvalid, "%v cannot be the donors of a pull: name each safekeeper of the present set once, with its id and both addresses", donors)
	}
	return nil
}

func (s *server) pullFromBest(ctx context.Context, ref schemas.TimelineRef, order client.Pull) error {
	if _, err := s.timelines.store.CheckTombstone(ref, order.Configuration); err != nil {
		return err
	}
	offers, err := s.survey(ctx, ref, order.Donors)
	if err != nil {
		return err
	}
	own, err := s.timelines.apply(ref, nil)
	if err != nil && schemas.CodeOf(err) != schemas.CodeNotFound {
		return err
	}
	held := err == nil
	if len(offers) == 0 && !held {
		return schemas.Errorf(schemas.CodeNotFound, "no donor holds timeline %s: check the branch with `varve branch show`", ref)
	}
	err = nil
	// One that is only as good as the best can stand in for it.
	for _, o := range offers {
		if held && !positionOf(own).Before(positionOf(o.status)) && own.CommitLSN >= o.status.CommitLSN ||
			positionOf(o.status).Before(positionOf(offers[0].status)) {
			break
		}
		if err = s.copyFrom(ctx, ref, order.Configuration, o.donor); !schemas.Retryable(err) {
			break
		}
	}
	return err
}

// offer is one donor's answer.
type offer struct {
	donor  schemas.Node
	status client.Status
	err    error
}

func positionOf(status client.Status) consensus.Position {
	return consensus.Position{LastLogTerm: status.LastLogTerm, Flush: status.FlushLSN}
}

// survey hears from a majority of the donors, and returns the others' offers, best first.
// This node is part of that majority even with no copy, or one that missed a creation could
// not be seeded while a second is down.
func (s *server) survey(ctx context.Context, ref schemas.TimelineRef, donors []schemas.Node) (offers []offer, err error) {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	others := slices.DeleteFunc(slices.Clone(donors), func(donor schemas.Node) bool { return donor.ID == s.config.ID })
	answers := make(chan offer, len(others))
	for _, donor := range others {
		asking.Go(func() {
			status, err := client.New(donor, s.config.Token).Status(ctx, ref)
			answers <- offer{donor: donor, status: status, err: err}
		})
	}
	needed := max(len(donors)/2+1-(len(donors)-len(others)), min(len(others), 1))
	for range others {
		answer := <-answers
		if answer.err != nil {
			err = errors.Join(err, answer.err)
		} else if offers = append(offers, answer); len(offers) == needed {
			defer time.AfterFunc(stragglerGrace, cancel).Stop()
		}
	}
	if len(offers) < needed {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "too few of the %d donors offer timeline %s: start a majority of them, and pull again (%v)", len(donors), ref, err)
	}
	return rankOffers(offers), nil
}

// rankOffers breaks ties between equal logs by the commit LSN.
func rankOffers(offers []offer) []offer {
	reports := map[schemas.NodeID]consensus.Report{}
	for _, o := range offers {
		reports[o.donor.ID] = consensus.Report{Generation: o.status.Configuration.Generation, Term: o.status.Term, Position: positionOf(o.status)}
	}
	order := consensus.RankDonors(reports)
	slices.SortFunc(offers, func(a, b offer) int {
		if positionOf(a.status) == positionOf(b.status) && a.status.CommitLSN != b.status.CommitLSN {
			return cmp.Compare(b.status.CommitLSN, a.status.CommitLSN)
		}
		return cmp.Compare(slices.Index(order, a.donor.ID), slices.Index(order, b.donor.ID))
	})
	return offers
}
