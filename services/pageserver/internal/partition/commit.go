package partition

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

const uploadsInFlight = 4

// round is a commit that callers wait for.
type round struct {
	*outcome
	manifest schemas.ManifestRef
}

// plan is what one txn will commit: the partition's files at one moment.
type plan struct {
	round    *round
	base     *remote.State
	settings schemas.TenantSettings
	deleted  []schemas.TimelineID
	names    map[schemas.TimelineID]string
	orphans  []*shelf.Layer
	kept     map[schemas.TimelineID]*remote.Index
	changed  []change
}

type change struct {
	identity remote.Identity
	timeline.Stored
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
	if a.wanted == nil {
		a.wanted = &round{outcome: newOutcome()}
	}
	r := a.wanted
	if a.ceased != nil {
		r.settle(a.ceased)
	}
	a.mu.Unlock()
	a.wake()
	if err := a.commits.wait(ctx, r.done); err != nil {
		return schemas.ManifestRef{}, err
	}
	return r.manifest, r.err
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
	var cleanup errgroup.Group
	// This node's earlier sessions have ended: by unloading, or with their process.
	earlier := a.txn - 1
	cleanup.Go(func() error { return a.acknowledgeThrough(ctx, &effort{log: a.log}, earlier) })

	cleanup.Go(func() error {
		a.compactUntilEnd()
		return nil
	})
	cleanup.Go(func() error {
		a.endGrace(t.routed)
		return nil
	})

	failed, err := a.commitChanges(ctx)
	t.rejected.Store(schemas.CodeOf(err) == schemas.CodeStale)
	a.mu.Lock()
	a.ceased = err
	for _, r := range []*round{failed, a.wanted} {
		if r != nil {
			r.settle(err)
		}
	}
	a.mu.Unlock()
	a.compactor.stop()

	if t.rejected.Load() {
		metrics.Rejections.Add(ctx, 1)
		a.log.Warn("a commit was rejected: uploads have ceased, and reads go on", "txn", a.txn, "error", err)
		cleanup.Go(func() error { return a.acknowledge(ctx, &effort{log: a.log}) })
	} else if ctx.Err() == nil {
		a.log.Error("cannot commit, and will load the partition again", "txn", a.txn, "error", err)
		reload = true
	}
	if err := cleanup.Wait(); err != nil && ctx.Err() == nil {
		a.log.Warn("cannot acknowledge rejected txns", "error", err)
	}
	return reload
}

// commitChanges ends only with an error, and returns the round that met it, if any.
func (a *Attachment) commitChanges(ctx context.Context) (*round, error) {
	for {
		select {
		case <-a.dirty:
		case <-ctx.Done():
			return nil, schemas.Errorf(schemas.CodeUnavailable, "partition %s is being unloaded from ballot %d", a.location.Partition, a.location.Ballot)
		}
		p := a.plan()
		if p == nil {
			continue
		}
		manifest, err := a.commit(ctx, p)
		if err != nil {
			return p.round, err
		}
		if p.round != nil {
			p.round.manifest = manifest
			p.round.settle(nil)
		}
	}
}

// plan returns nil if no commit is due. It sees a child only after its parent's files
// have reached the branch point, because Branch adds it after that flush.
func (a *Attachment) plan() *plan {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := &plan{round: a.wanted, base: a.committed, settings: a.Settings(), deleted: slices.Clone(a.deleted), orphans: a.orphans, kept: map[schemas.TimelineID]*remote.Index{}}
	p.names = a.names
	parentsFirst := func(x, y *line) int { return cmp.Compare(x.Depth(), y.Depth()) }
	for _, l := range slices.SortedFunc(maps.Values(a.timelines), parentsFirst) {
		id, stored := l.ID, l.Stored()
		if index := p.base.Indexes[id]; index != nil && describes(index, stored) {
			p.kept[id] = index
		} else {
			p.changed = append(p.changed, change{l.Identity, stored})
		}
	}
	if idle := len(p.changed) == 0 && len(p.kept) == len(p.base.Indexes) && (len(p.kept) == 0 || p.settings == p.base.Manifest.Settings); p.round == nil && (idle || a.holds.Load() > 0) {
		return nil
	}
	a.wanted, a.orphans = nil, nil
	return p
}

func describes(index *remote.Index, stored timeline.Stored) bool {
	sameFile := func(a remote.Layer, b *shelf.Layer) bool { return a.ID == b.Info().ID }
	return index.Consistent == stored.Consistent && index.Cutoff.LSN == stored.Cutoff.LSN && slices.EqualFunc(index.Layers, stored.Files, sameFile)
}

func (a *Attachment) commit(ctx context.Context, p *plan) (none schemas.ManifestRef, err error) {
	txn := remote.NewTxn(a.env.Store, a.location.Partition, a.txn)
	if err := a.commits.retry(ctx, "upload layers", func() error { return a.upload(ctx, txn, p) }); err != nil {
		return none, schemas.Errorf(schemas.CodeUnavailable, "%w", err)
	}
	manifest := remote.Manifest{Partition: a.location.Partition, Count: a.location.Count, TenantName: a.grant.TenantName, Settings: p.settings, Deleted: p.deleted, Names: p.names}
	request, indexes := schemas.CommitTxn{Partition: a.location.Partition, Node: a.env.Node}, p.indexes()
	var next *remote.State
	err = a.commits.retry(ctx, "upload a manifest", func() (err error) {
		next, request.Deadlist, err = txn.Seal(ctx, p.base, manifest, indexes)
		return err
	})
	if err != nil {
		return none, err
	}
	request.Manifest, request.RemoteConsistent = next.Ref, next.Consistent()
	a.inDoubt = &request
	if err := a.resolve(ctx, &a.commits); err != nil {
		return none, err
	}
	a.mu.Lock()
	a.committed = next
	a.mu.Unlock()
	metrics.Commits.Add(ctx, 1)
	if err := a.config.Shelf.Remove(p.orphans); err != nil {
		a.log.Warn("cannot delete the layer files of a deleted timeline", "error", err)
	}
	return next.Ref, nil
}

func (a *Attachment) upload(ctx context.Context, txn *remote.Txn, p *plan) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(uploadsInFlight)
	for _, c := range p.changed {
		for _, file := range c.Files {
			if file.Object() == "" && ctx.Err() == nil {
				group.Go(func() error { return uploadLayer(ctx, txn, c.identity.ID, file) })
			}
		}
	}
	cancelled := ctx.Err()
	if err := group.Wait(); err != nil {
		return err
	}
	return cancelled
}

func uploadLayer(ctx context.Context, txn *remote.Txn, id schemas.TimelineID, file *shelf.Layer) error {
	content, err := file.Content(ctx)
	if errors.Is(err, shelf.ErrLost) {
		return schemas.Errorf(schemas.CodeBroken, "%w", err) // No retry can help.
	} else if err != nil {
		return err
	}
	key, err := txn.PutLayer(ctx, id, file.Info().Name, content)
	if err == nil {
		file.SetObject(key)
		metrics.UploadedBytes.Add(ctx, file.Info().Size)
	}
	return err
}

// indexes returns every timeline's index, once the layers are uploaded.
func (p *plan) indexes() map[schemas.TimelineID]*remote.Index {
	indexes := p.kept
	for _, c := range p.changed {
		index := &remote.Index{Identity: c.identity, Consistent: c.Consistent, Cutoff: c.Cutoff, Layers: make([]remote.Layer, len(c.Files))}
		for i, file := range c.Files {
			index.Layers[i] = remote.Layer{Info: *file.Info(), Key: file.Object()}
		}
		indexes[c.identity.ID] = index
	}
	return indexes
}
