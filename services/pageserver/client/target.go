package client

import (
	"context"
	"errors"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

// refusalBackoff is the longest pause after a refusal, which a split ends within moments.
const refusalBackoff = 20 * time.Millisecond

// target is a partition to ask, and the way to it.
//
// A child starts on its parent's node. So when a parent tells of a count that the route
// lacks, the child is tried on the parent's link, and a split needs no controller to be
// read through. That guess is safe, since each partition checks a request's hash.
type target struct {
	*link
	ref schemas.PartitionRef
}

func (r *Router) targetFor(hash schemas.PartitionHash) (target, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.life.Err() != nil {
		return target{}, errClosed
	}
	owner, found := r.route.Owner(hash)
	if !found {
		return target{}, schemas.Errorf(schemas.CodeUnavailable, "tenant %s is attached to no pageserver: see `varve pageserver list`", r.tenant)
	}
	l, index := r.links[owner.Index], owner.Index
	for l.counts[index] != 0 && hash.Partition(l.counts[index]) > index {
		index = hash.Partition(l.counts[index])
	}
	return target{l, schemas.PartitionRef{Tenant: r.tenant, Index: index}}, nil
}

// noteCount records the count that a partition has given as its own, and reports whether it is news.
func (r *Router) noteCount(of target, count schemas.PartitionCount) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	news := count.Check() == nil && count > of.counts[of.ref.Index]
	if news {
		of.counts[of.ref.Index] = count
	}
	return news
}

// heed starts the refresh that a refusal calls for, and reports whether there is another
// partition to try at once.
func (r *Router) heed(refusal *protocol.Refusal, by target) (atOnce bool) {
	if refusal.Reason == protocol.ParentPartitionMisused {
		r.startRefresh(everyPartition)
		return r.noteCount(by, refusal.Count)
	}
	r.startRefresh(by.ref.Index)
	r.mu.Lock()
	defer r.mu.Unlock()
	if by.ref.Index != by.route.Index { // A guess has failed, so the parent is asked afresh.
		clear(by.counts)
	}
	return false
}

// persist calls try on the partition that owns hash, until it succeeds or cannot.
func (r *Router) persist(ctx context.Context, hash schemas.PartitionHash, try func(target) error) error {
	return r.retry(ctx, hash, func(to target) error {
		defer r.refreshWhileStalled()()
		return try(to)
	})
}

// retry is persist for a call that looks out for a newer route by itself when it stalls.
func (r *Router) retry(ctx context.Context, hash schemas.PartitionHash, try func(target) error) error {
	for backoff := firstBackoff; ; backoff = min(2*backoff, longestBackoff) {
		var moved <-chan struct{}
		to, err := r.targetFor(hash)
		if err == nil {
			if err = try(to); err == nil {
				return nil
			}
			moved = to.life.Done()
		}
		pause := min(backoff, refusalBackoff)
		if refusal, refused := errors.AsType[*protocol.Refusal](err); !refused {
			if pause = backoff; r.isFinal(ctx, hash, to, err) {
				return err
			}
		} else if r.heed(refusal, to) {
			pause = 0
		}
		select {
		case <-moved:
		case <-time.After(pause):
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return schemas.Errorf(schemas.CodeUnavailable, "gave up on the pageservers (%w); the last try said: %w", ctx.Err(), err)
		}
	}
}

// isFinal reports whether another try would fail too. If not, a newer route may be on its way.
func (r *Router) isFinal(ctx context.Context, hash schemas.PartitionHash, to target, err error) bool {
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		// A pageserver that has lost the partition does not know its newer branches.
		select {
		case <-r.startRefresh(everyPartition):
		case <-ctx.Done():
		}
	}
	if now, _ := r.targetFor(hash); to.link != nil && now != to {
		return false
	}
	if schemas.Retryable(err) {
		r.startRefresh(everyPartition)
	}
	return !schemas.Retryable(err)
}
