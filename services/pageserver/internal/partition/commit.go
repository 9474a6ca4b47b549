package partition

import (
	"context"
	"errors"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

// round is a commit that callers wait for.
type round struct {
	*outcome
	manifest schemas.ManifestRef
}

// Commit flushes all that has been ingested, and commits it.
func (a *Attachment) Commit(ctx context.Context) (schemas.ManifestRef, error) {
	defer a.hold()()
	for _, l := range a.lines() {
		if err := l.Flush(ctx, l.LastRecord()); err != nil {
			return schemas.ManifestRef{}, err
		}
	}
	return a.commitFiles(ctx)
}

// commitFiles waits for a commit that is planned after the call, even an empty one.
func (a *Attachment) commitFiles(ctx context.Context) (schemas.ManifestRef, error) {
	a.mu.Lock()
	r := a.wantCommit()
	a.mu.Unlock()
	if err := a.commits.wait(ctx, r.done); err != nil {
		return schemas.ManifestRef{}, err
	}
	return r.manifest, r.err
}

// wantCommit is called under mu.
func (a *Attachment) wantCommit() *round {
	if a.wanted == nil {
		a.wanted = &round{outcome: newOutcome()}
	}
	if a.ceased != nil {
		a.wanted.settle(a.ceased)
	}
	a.wake()
	return a.wanted
}

// hold keeps a caller's flushes from starting a commit that its own would queue behind.
func (a *Attachment) hold() (release func()) {
	a.holds.Add(1)
	return func() {
		a.holds.Add(-1)
		a.wake()
	}
}

func (a *Attachment) wake() { nudge(a.dirty) }

// commitUntilEnd commits each change, and returns once uploads have ceased for good.
// It reports whether the partition must be loaded again.
func (a *Attachment) commitUntilEnd(t *tenure) (reload bool) {
	ctx := t.life
	var tasks sync.WaitGroup
	defer tasks.Wait()
	// This node's earlier sessions have ended: by unloading, or with their process.
	if earlier := a.txn.ID() - 1; earlier > 0 {
		tasks.Go(func() { a.acknowledge(a.compactor.life, earlier) })
	}
	tasks.Go(a.compactUntilEnd)
	tasks.Go(func() { a.endGrace(t.routed) })

	failed, err := a.commitChanges(ctx)
	rejected := schemas.CodeOf(err) == schemas.CodeStale
	t.rejected.Store(rejected)
	a.cease(failed, err)
	switch {
	case rejected:
		metrics.Rejections.Add(ctx, 1)
		a.log.Warn("a txn was rejected: uploads have ceased, and reads go on", "txn", a.txn.ID(), "error", err)
		if a.commits.retry(ctx, "forget its txn", func() error { return a.partition.bookmarks.set(nil) }) == nil {
			a.acknowledge(ctx, a.txn.ID())
		}
		// The partition may still be this node's: an old bookmark, or a dead process's late
		// BeginTxn, gets a txn rejected too. If it is not, the catalog refuses the next one.
		return ctx.Err() == nil
	case ctx.Err() == nil:
		a.log.Error("cannot commit, and will load the partition again", "txn", a.txn.ID(), "error", err)
		return true
	}
	return false
}

func (a *Attachment) cease(failed []*round, cause error) {
	a.mu.Lock()
	a.ceased = cause
	for _, r := range append(failed, a.wanted) {
		if r != nil {
			r.settle(cause)
		}
	}
	a.mu.Unlock()
	a.compactor.stop()
}

func (a *Attachment) acknowledge(ctx context.Context, through schemas.TxnID) {
	err := a.partition.acknowledge(ctx, &effort{log: a.log}, schemas.AcknowledgeTxns{Through: through})
	if err != nil && ctx.Err() == nil {
		a.log.Warn("cannot acknowledge rejected txns", "error", err)
	}
}

// commitChanges ends only with an error, and returns the rounds that met it.
func (a *Attachment) commitChanges(ctx context.Context) (waiting []*round, err error) {
	var orphans []*shelf.Layer
	for {
		if a.unconfirmed {
			if err := a.confirm(ctx); err != nil {
				return waiting, err
			}
			a.wake()
		}
		select {
		case <-a.dirty:
		case <-ctx.Done():
			return waiting, schemas.Errorf(schemas.CodeUnavailable, "partition %s is being unloaded from ballot %d", a.location.Partition, a.location.Ballot)
		}
		p := a.plan(waiting)
		if p == nil {
			continue
		}
		waiting, orphans = p.rounds, append(orphans, p.orphans...)
		if err := a.commit(ctx, p); errors.Is(err, errUnsent) {
			continue
		} else if err != nil {
			return waiting, err
		}
		if err := a.config.Shelf.Remove(orphans); err != nil {
			a.log.Warn("cannot delete the layer files of a deleted timeline", "error", err)
		}
		for _, r := range waiting {
			r.manifest = a.committed.Ref
			r.settle(nil)
		}
		waiting, orphans = nil, nil
		a.tidy()
	}
}

func (a *Attachment) commit(ctx context.Context, p *plan) error {
	if err := a.commits.retry(ctx, "upload layers", func() error { return a.upload(ctx, p.changed) }); err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "%w", err)
	}
	manifest := remote.Manifest{
		Partition: a.location.Partition, Count: p.count, TenantName: a.tenantName, Tenant: a.tenant,
		Settings: p.settings, Deleted: p.deleted, Names: p.names,
	}
	request, indexes := schemas.CommitTxn{Partition: a.location.Partition, Node: a.env.Node}, p.indexes()
	var next *remote.State
	err := a.commits.retry(ctx, "upload a manifest", func() (err error) {
		next, request.Deadlist, err = a.txn.Seal(ctx, p.base, manifest, indexes)
		return err
	})
	if err != nil {
		return err
	}
	request.Manifest, request.RemoteConsistent = next.Ref, next.Consistent()
	if err := a.send(ctx, &request); err != nil {
		return err
	}
	a.mu.Lock()
	a.committed = next
	a.mu.Unlock()
	metrics.Commits.Add(ctx, 1)
	return nil
}

// tidy follows a commit, once nobody waits for it. Until then a restart finds it in doubt.
func (a *Attachment) tidy() {
	if err := a.mark(); err != nil {
		a.log.Warn("cannot record a commit, so a restart will ask for it again", "error", err)
	}
	a.partition.store.Trim(a.committed)
	nudge(a.partition.changed)
}
