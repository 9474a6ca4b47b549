package partition

import (
	"cmp"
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
	env        *Env
	log        *slog.Logger
	partition  *partition
	location   schemas.Location
	session    string
	tenantName string
	tenant     schemas.TenantRecord
	config     timeline.Config
	life       context.Context // Of ingest and reads, which outlast the right to commit.
	end        context.CancelFunc

	// Only the partition's running tenure uses these.
	txn         *remote.Txn
	inDoubt     *schemas.CommitTxn // Sent, and not answered.
	unconfirmed bool               // The controller is away, so nothing is sealed.
	resumed     bool               // It came from a bookmark, which the catalog has yet to confirm.

	compactor compactor
	commits   effort
	dirty     chan struct{}           // Wakes the committer.
	holds     atomic.Int32            // Callers that are flushing, and will ask for a commit.
	refusing  atomic.Bool             // Its partition_version is -1.
	feeding   atomic.Pointer[feeding] // Set while it feeds a child.
	fed       bool                    // It began as a child that its parent may feed.
	grace     *outcome                // Done once every holder has had time to bring its lease here.

	mu         sync.RWMutex
	timelines  map[schemas.TimelineID]*line
	deleted    []schemas.TimelineID          // The latest deletions, oldest first.
	names      map[schemas.TimelineID]string // As in remote.Manifest. It is replaced, never changed.
	orphans    []*shelf.Layer                // Files to remove after the next commit.
	routes     map[schemas.TimelineID]schemas.SafekeeperRoute
	committed  *remote.State                      // After a restart, it may be the commit in doubt.
	consistent map[schemas.TimelineID]schemas.LSN // Of the last commit that is known to be granted.
	floors     map[schemas.TimelineID]schemas.LSN // As in schemas.TxnGrant.
	suspects   map[string]*round                  // By missing object: the commit that shows whether it is lost.
	wanted     *round                             // The next commit, if anyone waits for it.
	ceased     error                              // Why nothing more will be committed.
	unadopted  bool                               // It is a child's, and may be behind the commit that the child inherits.
}

func (p *partition) newAttachment(t *tenure, session string, grant schemas.TxnGrant) *Attachment {
	env, location := &p.set.env, t.location
	location.Count = t.presentCount()
	a := &Attachment{
		env: env, log: p.log, partition: p, location: location, session: session, tenantName: grant.TenantName,
		tenant: grant.Tenant, routes: grant.Safekeepers, floors: grant.Floors,
		commits: effort{log: p.log}, dirty: make(chan struct{}, 1), grace: newOutcome(), compactor: newCompactor(t.life, p.set.compactions),
		timelines: map[schemas.TimelineID]*line{}, suspects: map[string]*round{},
	}
	a.config = timeline.Config{
		Shelf: p.shelf, Budget: p.set.budget, Rebuild: env.Format.Rebuild, CheckpointDistance: env.CheckpointDistance,
		Settings: a.Settings, Keyspace: a.keyspace, OnFlush: a.filesChanged,
		Scope: timeline.NewScope(kv.Share{Index: p.ref.Index, Count: location.Count}, env.Format.Keeps),
	}
	return a
}

// load opens a txn in a new session, and reads its base. It touches no layer file.
func (p *partition) load(t *tenure) (*Attachment, error) {
	var grant schemas.TxnGrant
	request := schemas.BeginTxn{Partition: p.ref, Node: p.set.env.Node, Ballot: t.location.Ballot, Session: rand.Text()}
	begin := func() error {
		return t.retry(t.life, "begin a txn", func() (err error) {
			grant, err = call(t.life, p.set.env.Controller.BeginTxn, request)
			return err
		})
	}
	if err := begin(); err != nil {
		return nil, err
	}
	a := p.newAttachment(t, request.Session, grant)
	a.txn = remote.NewTxn(p.store, p.ref, grant.Txn)
	err := a.readBase(t, grant.Base)
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		// A later holder may have replaced the base already, and vacuum deleted it.
		return nil, cmp.Or(begin(), schemas.Errorf(schemas.CodeBroken,
			"the last commit of partition %s is not whole: check that the pageserver uses the cluster's object store: %w", p.ref, err))
	} else if err != nil {
		return nil, err
	}
	a.consistent = a.committed.Consistent()
	return a, nil
}

func (a *Attachment) readBase(t *tenure, base *schemas.ManifestRef) error {
	p := a.partition
	err := t.retry(t.life, "read the last commit", func() (err error) {
		select {
		case p.set.loads <- struct{}{}:
			defer func() { <-p.set.loads }()
		case <-t.life.Done():
			return t.life.Err()
		}
		a.committed, err = remote.Load(t.life, p.store, p.ref, base)
		return err
	})
	if err != nil {
		return err
	}
	if stored := a.committed.Manifest.Count; base != nil && stored > a.location.Count {
		return schemas.Errorf(schemas.CodeInvalid, "partition %s holds one part in %d of its tenant, and cannot serve one in %d", p.ref, stored, a.location.Count)
	}
	return nil
}

// start opens the committed timelines, and has them follow their WAL.
func (a *Attachment) start() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.life, a.end = context.WithCancel(context.Background())
	a.deleted, a.names = slices.Clone(a.committed.Manifest.Deleted), a.committed.Manifest.Names
	if len(a.committed.Indexes) == 0 {
		a.grace.settle(nil) // There was nothing to lease.
	}
	granted := a.routes
	a.routes = map[schemas.TimelineID]schemas.SafekeeperRoute{}
	for id := range a.committed.Indexes {
		a.feed(a.openCommitted(id), granted[id])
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
	a.mu.Lock() // So that no new route starts a feeder.
	a.end()
	a.mu.Unlock()
	for _, l := range a.lines() {
		l.close()
	}
}

func (a *Attachment) lines() []*line {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return slices.Collect(maps.Values(a.timelines))
}

// Settings returns the tenant's settings. They can change while it is attached.
func (a *Attachment) Settings() schemas.TenantSettings {
	if settings := a.partition.latest.Load().Settings; settings != nil {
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
	if (a.ceased != nil || a.unadopted) && !slices.Contains(a.deleted, id) {
		code = schemas.CodeUnavailable // The partition's new holder, or its parent, may have made it.
	}
	return nil, schemas.Errorf(code, "partition %s has no timeline %s: see `varve branch list`", a.location.Partition, id)
}

// TimelineForReads is Timeline for a caller that has shown no ballot. A deposed attachment
// may not know that it is, so it denies a timeline only once the route has confirmed its ballot.
func (a *Attachment) TimelineForReads(ctx context.Context, id schemas.TimelineID) (*timeline.Timeline, error) {
	t, err := a.Timeline(id)
	if schemas.CodeOf(err) != schemas.CodeNotFound || a.hasDeleted(id) {
		return t, err
	}
	ref := a.location.Partition
	route, err := call(ctx, a.env.Controller.Route, ref.Tenant)
	if err != nil && schemas.CodeOf(err) != schemas.CodeNotFound {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "pageserver %d lacks timeline %s, and cannot ask whether it still holds partition %s: %w", a.env.Node, id, ref, err)
	}
	if int(ref.Index) < len(route.Partitions) && route.Partitions[ref.Index].Ballot > a.location.Ballot {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "pageserver %d lacks timeline %s, and has partition %s only as of ballot %d: refresh the tenant's route", a.env.Node, id, ref, a.location.Ballot)
	}
	return a.Timeline(id)
}

func (a *Attachment) hasDeleted(id schemas.TimelineID) bool {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return slices.Contains(a.deleted, id)
}

func (a *Attachment) describe(status *client.Status) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	status.Rejected = schemas.CodeOf(a.ceased) == schemas.CodeStale
	for id, l := range a.timelines {
		var s client.TimelineStatus
		_, s.DiskConsistent = l.Files()
		s.LastRecord, s.RemoteConsistent = l.LastRecord(), a.consistent[id]
		if err := l.Err(); err != nil {
			s.Error = err.Error()
		}
		if err := l.Stalled(); err != nil {
			s.Stalled = err.Error()
		}
		status.Timelines[id] = s
	}
}
