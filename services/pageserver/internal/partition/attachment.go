package partition

import (
	"context"
	"crypto/rand"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// Attachment is one loading of a partition, under one session of txns.
type Attachment struct {
	env      *Env
	log      *slog.Logger
	location schemas.Location
	settings *atomic.Pointer[schemas.TenantSettings]
	grant    schemas.TxnGrant
	config   timeline.Config
	life     context.Context // Of ingest and reads, which outlast the right to commit.
	end      context.CancelFunc

	// Only the partition's running tenure uses these.
	txn     schemas.TxnID
	inDoubt *schemas.CommitTxn // Sent, and not answered.

	compactor compactor
	commits   effort
	dirty     chan struct{} // Wakes the committer.
	holds     atomic.Int32  // Callers that are flushing, and will ask for a commit.
	grace     *outcome      // Done once every holder has had time to bring its lease here.

	mu        sync.RWMutex
	timelines map[schemas.TimelineID]*line
	deleted   []schemas.TimelineID          // The latest deletions, oldest first.
	names     map[schemas.TimelineID]string // As in remote.Manifest. It is replaced, never changed.
	orphans   []*shelf.Layer                // Files to remove after the next commit.
	committed *remote.State
	wanted    *round // The next commit, if anyone waits for it.
	ceased    error  // Why nothing more will be committed.
}

// load opens a txn and reads its base. It touches no local file.
func (p *partition) load(t *tenure) (*Attachment, error) {
	env := &p.set.env
	a := &Attachment{
		env: env, log: p.log, location: t.location, settings: &p.settings, commits: effort{log: p.log},
		dirty: make(chan struct{}, 1), grace: newOutcome(), timelines: map[schemas.TimelineID]*line{},
	}
	a.config = timeline.Config{
		Shelf: p.shelf, Budget: p.set.budget, Rebuild: env.Format.Rebuild, CheckpointDistance: env.CheckpointDistance,
		Settings: a.Settings, Keyspace: a.keyspace, OnFlush: a.filesChanged,
	}
	a.compactor = newCompactor(t.life, p.set.compactions)
	begin := schemas.BeginTxn{Partition: t.location.Partition, Node: env.Node, Ballot: t.location.Ballot, Session: rand.Text()}
	err := t.retry(t.life, "begin a txn", func() (err error) {
		a.grant, err = call(t.life, env.Controller.BeginTxn, begin)
		return err
	})
	if err != nil {
		return nil, err
	}
	a.txn = a.grant.Txn
	err = t.retry(t.life, "read the last commit", func() (err error) {
		a.committed, err = remote.Load(t.life, env.Store, begin.Partition, a.grant.Base)
		return err
	})
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		return nil, schemas.Errorf(schemas.CodeBroken, "the last commit of partition %s is not whole: check that the pageserver uses the cluster's object store: %w", begin.Partition, err)
	} else if err != nil {
		return nil, err
	}
	if stored := a.committed.Manifest.Count; a.grant.Base != nil && stored > t.location.Count {
		return nil, schemas.Errorf(schemas.CodeInvalid, "partition %s holds one part in %d of its tenant, and cannot serve one in %d", begin.Partition, stored, t.location.Count)
	}
	return a, nil
}

// start opens the committed timelines, and has them follow their WAL.
func (a *Attachment) start() {
	a.life, a.end = context.WithCancel(context.Background())
	a.deleted, a.names = slices.Clone(a.committed.Manifest.Deleted), a.committed.Manifest.Names
	if len(a.committed.Indexes) == 0 {
		a.grace.settle(nil) // There was nothing to lease.
	}
	for id := range a.committed.Indexes {
		a.feed(a.openCommitted(id), a.grant.Safekeepers[id])
	}
}

func (a *Attachment) openCommitted(id schemas.TimelineID) *line {
	if l := a.timelines[id]; l != nil {
		return l
	}
	index := a.committed.Indexes[id]
	var parent *timeline.Timeline
	if index.Parent != nil {
		parent = a.openCommitted(index.Parent.ID).Timeline
	}
	files := make([]*shelf.Layer, len(index.Layers))
	for i, stored := range index.Layers {
		files[i] = a.config.Shelf.Layer(stored)
	}
	t := timeline.Open(a.config, index.Identity, parent, files, index.Consistent)
	t.Advance(index.Cutoff)
	a.timelines[id] = &line{Timeline: t}
	return a.timelines[id]
}

// close ends ingest. Commits have ceased, so no timeline can be added.
func (a *Attachment) close() {
	a.end()
	for _, l := range a.lines() {
		l.close()
	}
}

func (a *Attachment) lines() []*line {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return slices.Collect(maps.Values(a.timelines))
}

// Share returns the part of the tenant's pages that the partition keeps.
func (a *Attachment) Share() kv.Share {
	return kv.Share{Index: a.location.Partition.Index, Count: a.location.Count}
}

// Settings returns the tenant's settings. They can change while it is attached.
func (a *Attachment) Settings() schemas.TenantSettings {
	if settings := a.settings.Load(); settings != nil {
		return *settings
	}
	return schemas.DefaultSettings()
}

// Timeline returns a timeline to read.
func (a *Attachment) Timeline(id schemas.TimelineID) (*timeline.Timeline, error) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	if l := a.timelines[id]; l != nil {
		return l.Timeline, nil
	}
	code := schemas.CodeNotFound
	if a.ceased != nil && !slices.Contains(a.deleted, id) {
		code = schemas.CodeUnavailable // The partition's new holder may have made it.
	}
	return nil, schemas.Errorf(code, "partition %s has no timeline %s: see `varve branch list`", a.location.Partition, id)
}

func (a *Attachment) describe(status *client.Status) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	status.Rejected = schemas.CodeOf(a.ceased) == schemas.CodeStale
	for id, l := range a.timelines {
		var s client.TimelineStatus
		_, s.DiskConsistent = l.Files()
		s.LastRecord = l.LastRecord()
		if index := a.committed.Indexes[id]; index != nil {
			s.RemoteConsistent = index.Consistent
		}
		if err := l.Err(); err != nil {
			s.Error = err.Error()
		}
		if err := l.Stalled(); err != nil {
			s.Stalled = err.Error()
		}
		status.Timelines[id] = s
	}
}
