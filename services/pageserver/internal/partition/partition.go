package partition

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

// partition is one partition's place on this pageserver, through all its modes.
type partition struct {
	set   *Set
	shelf *shelf.Shelf
	log   *slog.Logger

	// Guarded by Set.mu.
	revision schemas.Revision
	tenure   *tenure

	settings   atomic.Pointer[schemas.TenantSettings] // Of the latest location.
	attachment atomic.Pointer[Attachment]             // Only the running tenure sets it.
}

// tenure is the time for which a partition has one mode and ballot. Tenures run one
// after another: each starts its work once the one before has wholly ended.
type tenure struct {
	effort
	partition *partition
	location  schemas.Location
	life      context.Context
	end       context.CancelFunc
	reached   *outcome // The partition is in this mode.
	routed    *outcome // Readers go to no other pageserver. Tenures of one location share it.
	rejected  atomic.Bool
	ended     chan struct{}

	warmMu  sync.Mutex
	warming *warming
}

// begin returns the tenure for a location. It is new unless nothing has changed and
// the last one still works: whether a rejected node may go on is the catalog's to say.
func (p *partition) begin(location schemas.Location) (*tenure, error) {
	last := p.tenure
	if last != nil {
		if location.Revision < p.revision || location.Mode == schemas.Attached && location.Ballot < last.location.Ballot {
			return nil, schemas.Errorf(schemas.CodeStale, "partition %s is past revision %d at ballot %d: this pageserver has seen revision %d at ballot %d",
				location.Partition, location.Revision, location.Ballot, p.revision, last.location.Ballot)
		}
		location.Ballot = max(location.Ballot, last.location.Ballot)
	}
	p.settings.Store(location.Settings)
	moving, routed := location.Moving, newOutcome()
	p.revision, location.Revision, location.Settings, location.Moving = location.Revision, 0, nil, false
	if last != nil && last.location == location {
		routed = last.routed
	}
	if !moving {
		routed.settle(nil)
	}
	if last != nil && last.location == location && !last.reached.failed() && !last.rejected.Load() {
		return last, nil
	}
	t := &tenure{effort: effort{log: p.log}, partition: p, location: location, reached: newOutcome(), routed: routed, ended: make(chan struct{})}
	t.life, t.end = context.WithCancel(p.set.life)
	if last != nil {
		if last.location.Mode == location.Mode && location.Mode != schemas.Attached {
			last.reached.settle(schemas.Errorf(schemas.CodeUnavailable, "partition %s has been given a later ballot meanwhile", location.Partition))
		}
		last.reached.settle(schemas.Errorf(schemas.CodeStale, "partition %s has been given a later location meanwhile", location.Partition))
		last.end()
	}
	p.tenure = t
	go p.run(t, last)
	return t, nil
}

func (p *partition) run(t, last *tenure) {
	defer close(t.ended)
	if last != nil {
		<-last.ended
	}
	if t.location.Mode == schemas.Attached {
		p.stayAttached(t)
		return
	}
	t.reached.settle(p.release(t))
	<-t.life.Done()
	t.stopWarming()
}

// stayAttached loads the partition, and loads it again if it loses a layer that only
// WAL can bring back. When it returns, the attachment's uploads have ceased.
func (p *partition) stayAttached(t *tenure) {
	for {
		err := p.attach(t)
		t.reached.settle(err)
		if err != nil {
			if t.life.Err() == nil {
				p.log.Error("cannot load a partition", "ballot", t.location.Ballot, "error", err)
			}
			return
		}
		if !p.attachment.Load().commitUntilEnd(t) {
			return
		}
		sleep(t.life, longestPause)
	}
}

// attach opens a txn and loads its base. The attachment before serves reads meanwhile.
func (p *partition) attach(t *tenure) error {
	next, err := p.load(t)
	if err != nil {
		return err
	}
	// Nothing of the old attachment may write files while they are sorted out.
	p.unload()
	if err := p.shelf.Keep(next.committed.Layers()); err != nil {
		p.log.Warn("cannot delete layer files that are no longer needed", "error", err)
	}
	next.start()
	p.attachment.Store(next)
	p.log.Info("attached", "ballot", t.location.Ballot, "txn", next.txn, "timelines", len(next.committed.Indexes))
	return nil
}

// release makes the partition a secondary, or detaches it.
func (p *partition) release(t *tenure) error {
	if a := p.attachment.Load(); a != nil {
		if err := a.acknowledge(t.life, &t.effort); err != nil {
			return err
		}
		p.unload()
		p.shelf.DropUnsent()
	}
	if t.location.Mode == schemas.Detached {
		return p.shelf.Clear()
	}
	return nil
}

func (p *partition) unload() {
	if a := p.attachment.Swap(nil); a != nil {
		a.close()
	}
}

// close follows the end of the Set's life.
func (p *partition) close() {
	<-p.tenure.ended
	p.unload()
	p.shelf.Close()
}
