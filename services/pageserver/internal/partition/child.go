package partition

import (
	"context"
	"crypto/rand"
	"maps"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	// learning is the mode of a child that is not registered. No controller gives it.
	learning schemas.LocationMode = "learning"
	// relearnPause keeps a parent that commits often from having its child do little else.
	relearnPause = 250 * time.Millisecond
	// activationWait is how long a child that has been registered waits to be told its location.
	activationWait = time.Minute
)

// learner is the tenure of a child beside one replica of its parent.
//
// It has no txn, and is only ever a head start: what it holds is the parent's last commit,
// and the WAL since. It starts afresh at each commit, which brings it every change of
// branches and cutoffs, and bounds the layers that it cannot upload.
type learner struct {
	parent, child *partition
	beside        *tenure // The parent's.
	tenure        *tenure // The child's.
	registered    *outcome

	mu     sync.Mutex // Held to learn.
	base   schemas.ManifestRef
	shared int64

	refusal refusal
}

// tendChild creates, keeps or discards the partition's child, as a new location says. The
// caller holds Set.mu.
func (p *partition) tendChild(location schemas.Location) {
	if l := p.learner; l != nil {
		was := l.beside.location
		switch {
		case 2*location.Count > l.tenure.location.Count && location.Ballot == was.Ballot && location.Mode == was.Mode:
			l.registered.settle(nil)
		case location.Splitting && p.tenure == l.beside:
			return
		default:
			l.discard()
		}
		l.refusal.end()
		p.learner = nil
	}
	if location.Splitting && !location.Moving && location.Mode != schemas.Detached {
		p.learner = p.newLearner(location)
	}
}

// newLearner returns nil if the child is known to be registered.
func (p *partition) newLearner(parent schemas.Location) *learner {
	child := p.set.partition(schemas.ChildOf(p.ref, parent.Count))
	last := child.tenure
	if last != nil && last.location.Ballot > parent.Ballot {
		return nil
	}
	place := schemas.Location{Partition: child.ref, Count: 2 * parent.Count, Mode: learning, Ballot: parent.Ballot}
	l := &learner{parent: p, child: child, beside: p.tenure, tenure: child.newTenure(place, newOutcome()), registered: newOutcome()}
	l.tenure.learner, place.Settings = l, parent.Settings
	child.latest.Store(&place)
	child.unheard = false
	child.succeed(last, l.tenure)
	return l
}

// discard detaches the child, unless it has been given a location. The caller holds Set.mu.
func (l *learner) discard() {
	if l.child.tenure == l.tenure && l.child.set.life.Err() == nil {
		place := l.tenure.location
		place.Mode = schemas.Detached
		l.child.succeed(l.tenure, l.child.newTenure(place, newOutcome()))
	}
}

func (l *learner) run() {
	t, child := l.tenure, l.child
	child.unload()
	if mark, err := readBookmark(child.bookmarks.dir); err != nil || mark.Location != l.stored().Location {
		_ = t.retry(t.life, "forget its txn", func() error { return child.bookmarks.set(nil) }) // It fails only with the tenure.
	}
	t.reached.settle(nil)
	for t.life.Err() == nil {
		l.learn()
		sleep(t.life, relearnPause)
		select {
		case <-l.parent.changed:
		case <-t.life.Done():
		case <-l.registered.done:
			l.awaitLocation()
		}
	}
	l.mu.Lock() // A step that is learning ends before the next tenure starts.
	defer l.mu.Unlock()
}

// awaitLocation discards a child that was registered while this node was no replica.
func (l *learner) awaitLocation() {
	sleep(l.tenure.life, activationWait)
	set := l.child.set
	set.mu.Lock()
	defer set.mu.Unlock()
	l.discard()
	l.tenure.end()
}

// stored is the child's bookmark. After a restart it keeps the files until the controller is heard.
func (l *learner) stored() *remote.Bookmark {
	mark := &remote.Bookmark{Node: l.child.set.env.Node, Location: l.tenure.location}
	mark.Location.Mode = schemas.Secondary
	return mark
}

// source returns the parent's last commit, or nil, and its attachment unless it is a secondary.
func (l *learner) source() (*remote.State, *Attachment) {
	if s := l.beside.secondary; s != nil {
		return s.warmed.Load(), nil
	}
	a := l.parent.attachment.Load()
	if a == nil || a.location.Ballot != l.beside.location.Ballot {
		return nil, nil
	}
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.committed, a
}

// learn brings the child to its parent's last commit. It moves no data.
func (l *learner) learn() {
	l.mu.Lock()
	defer l.mu.Unlock()
	state, parent := l.source()
	if state == nil || state.Ref.Txn == 0 || l.tenure.life.Err() != nil || l.registered.settled() {
		return
	}
	child, layers, news := l.child, state.Layers(), state.Ref != l.base
	if news {
		child.unload()
		child.keep(layers)
		child.store.Trim(state)
		child.store.Share(l.parent.store, state)
	}
	l.base, l.shared = state.Ref, child.shelf.Share(l.parent.shelf, layers)
	if news && parent != nil {
		child.learnt.Store(l.follow(parent, state))
	}
}

// follow opens a commit's timelines as the child's, and has them follow their WAL.
func (l *learner) follow(parent *Attachment, state *remote.State) *Attachment {
	parent.mu.RLock()
	grant := schemas.TxnGrant{Safekeepers: maps.Clone(parent.routes)}
	parent.mu.RUnlock()
	a := l.child.newAttachment(l.tenure, rand.Text(), grant)
	a.compactor.end() // It gets another life with its txn.
	a.location.Mode, a.location.Ballot = schemas.Attached, a.location.Ballot+1
	a.committed, a.consistent, a.fed, a.unadopted = state, state.Consistent(), true, true
	a.start()
	return a
}

// reach returns once the child has ingested each of its timelines as far as heads says.
func (a *Attachment) reach(ctx context.Context, heads map[schemas.TimelineID]schemas.LSN) error {
	for _, l := range a.lines() {
		if err := l.Wait(ctx, heads[l.ID], syncWait); err != nil {
			return err
		}
	}
	return nil
}

func (a *Attachment) heads() map[schemas.TimelineID]schemas.LSN {
	heads := map[schemas.TimelineID]schemas.LSN{}
	for _, l := range a.lines() {
		heads[l.ID] = l.LastRecord()
	}
	return heads
}
