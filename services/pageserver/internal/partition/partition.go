package partition

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

// partition is one partition's place on this pageserver, through all its modes.
type partition struct {
	set       *Set
	ref       schemas.PartitionRef
	log       *slog.Logger
	shelf     *shelf.Shelf
	uplink    *uplink
	store     remote.Mirror // Over uplink.
	bookmarks bookmarker
	changed   chan struct{} // Tells its child of a commit.

	// Guarded by Set.mu.
	revision schemas.Revision
	tenure   *tenure
	unheard  bool     // It was resumed, and the controller has not named it since.
	learner  *learner // Its child, during a split.

	latest     atomic.Pointer[schemas.Location] // As it was given.
	attachment atomic.Pointer[Attachment]       // Only the running tenure sets it.
	learnt     atomic.Pointer[Attachment]       // What it has ingested as a child, until that has a txn.
}

// tenure is the time for which a partition has one mode and ballot. Tenures run one
// after another: each starts its work once the one before has wholly ended.
type tenure struct {
	effort
	location  schemas.Location
	life      context.Context
	end       context.CancelFunc
	reached   *outcome // The partition is in this mode.
	routed    *outcome // Readers go to no other pageserver. Tenures of one location share it.
	rejected  atomic.Bool
	count     atomic.Uint32 // What splits have raised the location's to, if any has.
	ended     chan struct{}
	bookmark  *remote.Bookmark // What to resume, if anything.
	secondary *secondary       // Nil in the other modes.
	learner   *learner         // Nil unless it is a child that is not registered.
	keepFiles bool             // Even if it is detached: they may be the only good copies.
}

// placeOf leaves out of a location what can change within a tenure.
func placeOf(l schemas.Location) schemas.Location {
	return schemas.Location{Partition: l.Partition, Count: l.Count, Mode: l.Mode, Ballot: l.Ballot}
}

func (t *tenure) presentCount() schemas.PartitionCount {
	return max(t.location.Count, schemas.PartitionCount(t.count.Load()))
}

func (p *partition) newTenure(place schemas.Location, routed *outcome) *tenure {
	t := &tenure{effort: effort{log: p.log}, location: place, reached: newOutcome(), routed: routed, ended: make(chan struct{})}
	t.life, t.end = context.WithCancel(p.set.life)
	if place.Mode == schemas.Secondary {
		t.secondary = newSecondary(p)
	}
	return t
}

// begin returns the tenure for a location. It is new unless nothing has changed and
// the last one still works: whether a rejected node may go on is the catalog's to say.
func (p *partition) begin(location schemas.Location, keepFiles bool) (*tenure, error) {
	last := p.tenure
	if last != nil {
		// A catalog that was rebuilt counts revisions afresh, at a higher ballot.
		if location.Revision < p.revision && location.Ballot <= last.location.Ballot || location.Mode == schemas.Attached && location.Ballot < last.location.Ballot {
			return nil, schemas.Errorf(schemas.CodeStale, "partition %s is past revision %d at ballot %d: this pageserver has seen revision %d at ballot %d",
				location.Partition, location.Revision, location.Ballot, p.revision, last.location.Ballot)
		}
		location.Ballot = max(location.Ballot, last.location.Ballot)
	}
	p.latest.Store(new(location))
	p.revision, p.unheard = location.Revision, false
	p.take(placeOf(location), location.Moving, keepFiles)
	if location.Mode == schemas.Attached {
		p.narrow(location.Count)
	}
	p.tendChild(location)
	return p.tenure, nil
}

// covers reports whether a place is the tenure's. A split does not interrupt an attached parent.
func (t *tenure) covers(place schemas.Location) bool {
	if place.Mode == schemas.Attached && place.Count >= t.presentCount() {
		place.Count = t.location.Count
	} else if t.presentCount() != t.location.Count {
		return false
	}
	return t.location == place
}

func (p *partition) take(place schemas.Location, moving, keepFiles bool) {
	last, routed := p.tenure, newOutcome()
	same := last != nil && last.covers(place)
	if same {
		routed = last.routed
	}
	if !moving {
		routed.settle(nil)
	}
	if !same || last.reached.failed() || last.rejected.Load() {
		t := p.newTenure(place, routed)
		t.keepFiles = keepFiles
		p.succeed(last, t)
	}
}

// succeed ends the last tenure, if there is one, and runs t after it.
func (p *partition) succeed(last, t *tenure) {
	if location := t.location; last != nil {
		if last.location.Mode == location.Mode && location.Mode != schemas.Attached {
			last.reached.settle(schemas.Errorf(schemas.CodeUnavailable, "partition %s has been given a later ballot meanwhile", location.Partition))
		}
		last.reached.settle(schemas.Errorf(schemas.CodeStale, "partition %s has been given a later location meanwhile", location.Partition))
		last.end()
	}
	p.tenure = t
	go p.run(t, last)
}

func (p *partition) run(t, last *tenure) {
	defer close(t.ended)
	if last != nil {
		<-last.ended
	}
	p.activate(t)
	if t.learner != nil {
		t.learner.run()
		return
	}
	if t.location.Mode == schemas.Attached {
		p.stayAttached(t)
		return
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	err := p.release(t, &tasks)
	t.reached.settle(err)
	if err == nil && t.secondary != nil {
		t.secondary.run(t.life)
	}
}

// stayAttached loads the partition, and loads it again if it loses a layer that only
// WAL can bring back, or its txn. When it returns, the attachment's uploads have ceased.
func (p *partition) stayAttached(t *tenure) {
	var pause time.Duration
	for {
		err := p.attach(t)
		t.reached.settle(err)
		if err != nil {
			deposed := t.rejected.Load() && schemas.CodeOf(err) == schemas.CodeStale
			if t.life.Err() == nil && !deposed {
				p.log.Error("cannot load a partition", "ballot", t.location.Ballot, "error", err)
			}
			return
		}
		t.rejected.Store(false)
		loaded := time.Now()
		if !p.attachment.Load().commitUntilEnd(t) {
			return
		}
		if !t.rejected.Load() {
			sleep(t.life, longestPause)
			continue
		}
		if pause = rivalPause(pause, time.Since(loaded)); pause > longestPause {
			p.log.Warn("txns keep being rejected: check that only one pageserver has this id", "node", p.set.env.Node, "pause", pause)
		}
		sleep(t.life, pause)
	}
}

// rivalPause returns the wait after a rejection, given the last wait and how long the partition
// was held since. It grows, or two live processes with one id would do little but depose each other.
func rivalPause(last, held time.Duration) time.Duration {
	const most = 5 * time.Minute
	if held > 2*most { // A rival would have come back by now.
		last = 0
	}
	return min(max(2*last, longestPause), most)
}

// open resumes the tenure's txn, or else begins one.
func (p *partition) open(t *tenure) (*Attachment, error) {
	if mark := t.bookmark; mark != nil {
		t.bookmark = nil
		a, err := p.reopen(t, mark)
		if err == nil || t.life.Err() != nil {
			return a, err
		}
		p.log.Warn("cannot resume a txn, and will begin another", "txn", mark.Grant.Txn, "error", err)
	}
	return p.load(t)
}

// attach opens a txn and loads its base. The attachment before serves reads meanwhile.
func (p *partition) attach(t *tenure) error {
	next, err := p.open(t)
	if err != nil {
		return err
	}
	if err := t.retry(t.life, "record its txn", next.mark); err != nil {
		return err
	}
	p.store.Trim(next.committed)
	if learnt := p.adopt(next); learnt != nil {
		next = learnt
	} else {
		// Nothing of the old attachment may write files while they are sorted out.
		p.unload()
		p.keep(next.committed.Layers())
		next.start()
	}
	next.inherit()
	p.attachment.Store(next)
	next.narrow(t.presentCount()) // It may have been split while it was loading.
	nudge(p.changed)
	p.log.Info("attached", "ballot", t.location.Ballot, "txn", next.txn.ID(), "resumed", next.resumed, "timelines", len(next.committed.Indexes))
	return nil
}

// release makes the partition a secondary, or detaches it. It acknowledges by ballot, and
// so also the txns of earlier processes. If there are only those, it does so among tasks.
func (p *partition) release(t *tenure, tasks *sync.WaitGroup) error {
	var mark *remote.Bookmark
	if t.location.Mode == schemas.Secondary {
		latest := p.latest.Load()
		mark = &remote.Bookmark{Node: p.set.env.Node, Location: t.location}
		mark.Location.Revision, mark.Location.Holder = latest.Revision, latest.Holder
	}
	if err := t.retry(t.life, "forget its txn", func() error { return p.bookmarks.set(mark) }); err != nil {
		return err
	}
	txns := schemas.AcknowledgeTxns{ThroughBallot: t.location.Ballot}
	if p.attachment.Load() == nil {
		tasks.Go(func() {
			if err := p.acknowledge(t.life, &effort{log: p.log}, txns); err != nil && t.life.Err() == nil {
				p.log.Warn("cannot acknowledge rejected txns", "error", err)
			}
		})
	} else {
		if err := p.acknowledge(t.life, &t.effort, txns); err != nil {
			return err
		}
		p.unload()
		p.shelf.DropUnsent()
	}
	if t.keepFiles {
		p.shelf.Close()
	} else if t.location.Mode == schemas.Detached {
		return errors.Join(p.shelf.Clear(), os.RemoveAll(p.bookmarks.dir))
	}
	return nil
}

func (p *partition) keep(layers []remote.Layer) {
	if err := p.shelf.Keep(layers); err != nil {
		p.log.Warn("cannot delete layer files that are no longer needed", "error", err)
	}
}

func (p *partition) unload() {
	a := p.attachment.Swap(nil)
	if a != nil {
		a.close()
	}
	if learnt := p.learnt.Swap(nil); learnt != nil && learnt != a {
		learnt.close()
	}
}

// close follows the end of the Set's life.
func (p *partition) close() {
	<-p.tenure.ended
	p.unload()
	p.shelf.Close()
}
