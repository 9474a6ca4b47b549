package safekeeper

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

// fleet is a cluster with three spare members, and the configuration that a catalog would hold.
type fleet struct {
	*cluster
	stored atomic.Pointer[schemas.Configuration]
}

func newFleet(t testing.TB) *fleet {
	f := &fleet{cluster: newCluster(t)}
	f.members = append(f.members, f.spare(4), f.spare(5), f.spare(6))
	f.stored.Store(&conf)
	return f
}

func (f *fleet) member(id schemas.NodeID) *member { return f.members[id-1] }

func (f *fleet) nodes(ids ...schemas.NodeID) (nodes []schemas.Node) {
	for _, m := range f.members {
		if slices.Contains(ids, m.node.ID) {
			nodes = append(nodes, m.node)
		}
	}
	return nodes
}

func (f *fleet) locate(context.Context) (schemas.SafekeeperRoute, error) {
	stored := f.stored.Load()
	return schemas.SafekeeperRoute{Generation: stored.Generation, Nodes: f.nodes(slices.Concat(stored.Members, stored.NewMembers)...)}, nil
}

// store also tells the proposers.
func (f *fleet) store(next schemas.Configuration, proposers ...*client.Proposer) client.Change {
	f.stored.Store(&next)
	route, _ := f.locate(f.ctx)
	for _, p := range proposers {
		must(f.t, p.SetRoute(route))
	}
	return client.Change{Timeline: ref, Configuration: next, Nodes: route.Nodes}
}

// retry repeats a step as a workflow does.
func (f *fleet) retry(step func() error) {
	f.t.Helper()
	err := step()
	for ; schemas.Retryable(err) && f.ctx.Err() == nil; err = step() {
		sleep(f.ctx, 10*time.Millisecond)
	}
	must(f.t, err)
}

func (f *fleet) prefetch(desired ...schemas.NodeID) {
	f.t.Helper()
	present := client.Change{Timeline: ref, Configuration: *f.stored.Load(), Nodes: f.nodes(1, 2, 3, 4, 5, 6)}
	f.retry(func() error { return client.Prefetch(f.ctx, token, present, desired) })
}

func (f *fleet) begin(desired []schemas.NodeID, proposers ...*client.Proposer) client.Change {
	joint, err := client.Joint(*f.stored.Load(), desired)
	must(f.t, err)
	return f.store(joint, proposers...)
}

func (f *fleet) fence(joint client.Change) (point client.SyncPoint) {
	f.t.Helper()
	f.retry(func() (err error) {
		point, err = client.Fence(f.ctx, token, joint)
		return err
	})
	return point
}

// finish takes the steps after the fence, up to the exclusions.
func (f *fleet) finish(joint client.Change, point client.SyncPoint, proposers ...*client.Proposer) {
	f.t.Helper()
	f.retry(func() error { return client.Seed(f.ctx, token, joint) })
	f.retry(func() error { return client.RaiseTerm(f.ctx, token, joint, point) })
	f.retry(func() error { return client.AwaitSync(f.ctx, token, joint, point) })
	final := f.store(client.Final(joint.Configuration), proposers...)
	f.retry(func() error { return client.Announce(f.ctx, token, final) })
}

func (f *fleet) move(desired []schemas.NodeID, proposers ...*client.Proposer) {
	f.t.Helper()
	f.prefetch(desired...)
	joint := f.begin(desired, proposers...)
	f.finish(joint, f.fence(joint), proposers...)
	for _, id := range client.Excluded(joint.Configuration, *f.stored.Load()) {
		must(f.t, f.member(id).Exclude(f.ctx, ref, *f.stored.Load()))
	}
}

// keepCommitting commits one record after another. stop returns the longest that one took.
func (f *fleet) keepCommitting(p *client.Proposer, log *waltest.Log) (stop func() time.Duration) {
	var (
		writer   sync.WaitGroup
		stopping atomic.Bool
		longest  time.Duration
		err      error
	)
	writer.Go(func() {
		for last := false; !last && err == nil; {
			last = stopping.Load()
			began := time.Now()
			at, record := log.Add(300, 'x')
			for err = p.Append(f.ctx, at, record); err == nil && p.Committed() < log.End(); time.Sleep(200 * time.Microsecond) {
				err = errors.Join(p.Err(), f.ctx.Err())
			}
			longest = max(longest, time.Since(began))
		}
	})
	return func() time.Duration {
		stopping.Store(true)
		writer.Wait()
		must(f.t, err)
		return longest
	}
}
