// Package timeline keeps every version of one timeline's keys. Versions go into an
// open layer in memory, which is frozen and then flushed as an L0 file. A read goes
// from the newest layer to the oldest, and on into the timeline's ancestors.
//
// Compaction merges L0 files into L1 files, covers deep stacks with images, and drops
// the files that no read at or after the cutoff, and no child, can come to.
package timeline

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/layermap"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

// Config is what the timelines of a partition share.
type Config struct {
	Shelf   *shelf.Shelf
	Budget  *Budget
	Rebuild kv.Rebuild
	Scope   *Scope
	// Keyspace returns the keys that exist at lsn, for a history that starts at oldest.
	Keyspace func(ctx context.Context, r kv.Reader, lsn, oldest schemas.LSN) (kv.Keyspace, error)
	// CheckpointDistance is how many bytes of WAL, or of memory, fill an open layer.
	CheckpointDistance int64
	// Settings, if not nil, may name a distance of the tenant's own, and change at any time.
	Settings func() schemas.TenantSettings
	// OnFlush is called after each change to the layer files. It must not block.
	OnFlush func()
}

func (c Config) distance() int64 {
	if c.Settings == nil {
		return c.CheckpointDistance
	}
	return cmp.Or(c.Settings().CheckpointDistance, c.CheckpointDistance)
}

// Timeline is one line of history, as one partition holds it.
type Timeline struct {
	remote.Identity
	config  Config
	parent  *Timeline // Invariant: its files reach Origin.Start.
	depth   int       // Its number of ancestors.
	account *account
	life    context.Context
	end     context.CancelFunc
	tasks   sync.WaitGroup

	// A reader loads view after it has seen lastRecord reach its LSN, and so finds
	// every version up to there.
	view       atomic.Pointer[view] // Set under mu.
	lastRecord atomic.Uint64        // Set under mu.

	writing chan struct{} // A lock, held to put or to freeze, whose wait can be cancelled.
	lastPut schemas.LSN   // Guarded by writing.
	idle    *time.Timer
	frozen  chan struct{} // Wakes the flusher.

	// collections counts the times that any related timeline has dropped garbage.
	collections *atomic.Uint64
	refiling    sync.Mutex // Held to change the files.
	compacting  sync.Mutex
	deepened    bool                  // Guarded by compacting: L0s were merged since depth was checked.
	weighed     map[schemas.LSN]int64 // Guarded by compacting: gains that were not worth an image, by pin.
	sweepAt     time.Time             // Guarded by compacting: when a Routine round may next rewrite layers.

	mu       sync.Mutex
	children map[*Timeline]struct{}
	leases   map[string]lease // By holder. Invariant: none is below the cutoff.
	changed  chan struct{}    // Closed at the next change; nil while nobody waits.
	stopped  error            // Why nothing more will be ingested.
	flushErr error            // Why the last flush failed.
}

// view is the timeline's layers at one moment. It does not change.
type view struct {
	open       *layer.Buffer
	openStart  schemas.LSN
	frozen     []frozenLayer // Oldest first.
	files      *layermap.Map[*shelf.Layer]
	backlog    []*shelf.Layer // The L0 files that await a merge.
	cutoff     remote.Cutoff  // The files answer reads from here on, and those of children.
	consistent schemas.LSN    // The files hold every record that ends at or before it.
}

type frozenLayer struct {
	*layer.Buffer
	name layer.Name
}

// Open returns a timeline whose files hold its history up to consistent.
func Open(config Config, id remote.Identity, parent *Timeline, files []*shelf.Layer, consistent schemas.LSN) *Timeline {
	t := &Timeline{
		Identity: id, config: config, parent: parent, account: config.Budget.open(),
		writing: make(chan struct{}, 1), frozen: make(chan struct{}, 1), idle: time.NewTimer(idleAfter),
	}
	t.life, t.end = context.WithCancel(context.Background())
	t.collections, t.weighed, t.children, t.leases = new(atomic.Uint64), map[schemas.LSN]int64{}, map[*Timeline]struct{}{}, map[string]lease{}
	layers := layermap.New(files)
	t.view.Store(&view{open: layer.NewBuffer(), openStart: consistent + 1, files: layers, backlog: backlogOf(layers.Layers(), consistent), consistent: consistent})
	t.lastRecord.Store(uint64(consistent))
	if parent != nil {
		t.depth, t.collections = parent.depth+1, parent.collections
		parent.update(func() { parent.children[t] = struct{}{} })
	}
	t.tasks.Go(t.freezeOnDemand)
	t.tasks.Go(t.flushFrozen)
	return t
}

// Close stops flushes and compaction, and gives back memory and the hold on the parent.
// Writes must have ended.
func (t *Timeline) Close() {
	t.end()
	t.tasks.Wait()
	t.account.close()
	t.compacting.Lock()
	defer t.compacting.Unlock()
	if t.parent != nil {
		t.parent.update(func() { delete(t.parent.children, t) })
	}
}

// Depth returns the number of the timeline's ancestors.
func (t *Timeline) Depth() int { return t.depth }

// Stored is what a timeline's index says, at one moment.
type Stored struct {
	Files      []*shelf.Layer // Oldest first.
	Consistent schemas.LSN
	Cutoff     remote.Cutoff
}

// Stored returns the files and what they hold. A parent drops files that its children
// have ceased to need, so a set of these is whole only if parents are asked first.
func (t *Timeline) Stored() Stored {
	v := t.view.Load()
	return Stored{v.files.Layers(), v.consistent, v.cutoff}
}

// LastRecord returns the end of the last record that can be read.
func (t *Timeline) LastRecord() schemas.LSN { return schemas.LSN(t.lastRecord.Load()) }

// Files returns the layer files, oldest first, and the LSN up to which they hold
// every record. The caller must not change the slice.
func (t *Timeline) Files() ([]*shelf.Layer, schemas.LSN) {
	v := t.view.Load()
	return v.files.Layers(), v.consistent
}

// Err returns why ingest has stopped for good, if it has.
func (t *Timeline) Err() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stopped
}

// Wait returns once lsn can be read.
func (t *Timeline) Wait(ctx context.Context, lsn schemas.LSN, bound time.Duration) error {
	if t.LastRecord() >= lsn {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, bound)
	defer cancel()
	err := t.await(ctx, func() (bool, error) { return t.LastRecord() >= lsn, t.stopped })
	if err != nil && ctx.Err() != nil && schemas.Retryable(err) {
		if cause := t.Stalled(); cause != nil {
			return schemas.Errorf(schemas.CodeUnavailable, "timeline %s has reached %s but not %s: %w", t.ID, t.LastRecord(), lsn, cause)
		}
		return schemas.Errorf(schemas.CodeUnavailable, "timeline %s has reached %s but not %s: check that its safekeepers are up, and that the LSN is not past its head",
			t.ID, t.LastRecord(), lsn)
	}
	return err
}

// await calls check under mu after each change, until it is done or fails.
func (t *Timeline) await(ctx context.Context, check func() (done bool, err error)) error {
	for {
		t.mu.Lock()
		done, err := check()
		if t.changed == nil {
			t.changed = make(chan struct{})
		}
		changed := t.changed
		t.mu.Unlock()
		if done {
			return nil
		}
		if err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return schemas.Errorf(schemas.CodeUnavailable, "%w", ctx.Err())
		case <-t.life.Done():
			return t.unloaded()
		}
	}
}

// update makes a change under mu, and wakes those who wait.
func (t *Timeline) update(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
	if t.changed != nil {
		close(t.changed)
		t.changed = nil
	}
}

func (t *Timeline) updateView(change func(*view)) {
	t.update(func() {
		next := *t.view.Load()
		change(&next)
		t.view.Store(&next)
	})
}

func (t *Timeline) unloaded() error {
	return schemas.Errorf(schemas.CodeUnavailable, "timeline %s has been unloaded", t.ID)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
