package partition

import (
	"context"
	"slices"
	"sync"

	"github.com/pgvarve/varve/schemas"
)

// feeding is the time for which a parent's ingest goes no faster than its child's.
type feeding struct {
	life  context.Context
	child *partition
}

// feedChild starts a feeding, and calls done at its end.
func (a *Attachment) feedChild(l *learner, done func()) {
	life, cancel := context.WithTimeout(l.tenure.life, syncWait)
	f := &feeding{life: life, child: l.child}
	a.feeding.Store(f)
	context.AfterFunc(life, func() {
		cancel()
		a.feeding.CompareAndSwap(f, nil)
		done()
	})
}

// pass hands the child WAL that the parent's timeline has just ingested, and returns once
// the child has too. A child that fails or hangs holds it up only until the feeding ends.
func (f *feeding) pass(parent *line, at schemas.LSN, wal []byte) {
	child := f.child.learnt.Load()
	if child == nil {
		return
	}
	child.mu.RLock()
	l := child.timelines[parent.ID]
	child.mu.RUnlock()
	if l == nil {
		return
	}
	wal = slices.Clone(wal)
	go l.inlet.offer(at, wal)
	_ = l.Wait(f.life, parent.LastRecord(), syncWait) // The child's own follower makes up for a failure.
}

// inlet lets a child's timeline take its WAL from two sources, its safekeepers and its
// parent. Each byte goes in once, from whichever brings it first.
type inlet struct {
	mu      sync.Mutex
	next    schemas.LSN
	deliver func(schemas.LSN, []byte) error // Nil unless ingest runs.
}

// open returns a follower's own position, and what it delivers to.
func (in *inlet) open(next schemas.LSN, deliver func(schemas.LSN, []byte) error) (*schemas.LSN, func(schemas.LSN, []byte) error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.next, in.deliver = next, deliver
	return &next, func(at schemas.LSN, wal []byte) error {
		in.mu.Lock()
		defer in.mu.Unlock()
		err := in.take(at, wal)
		next = in.next
		return err
	}
}

// close returns once nothing more will be delivered.
func (in *inlet) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.deliver = nil
}

// offer passes over WAL that comes after a gap.
func (in *inlet) offer(at schemas.LSN, wal []byte) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.deliver != nil && at <= in.next {
		_ = in.take(at, wal) // A failure stops the timeline, where the follower meets it.
	}
}

// take is called under mu.
func (in *inlet) take(at schemas.LSN, wal []byte) error {
	end := at + schemas.LSN(len(wal))
	if end <= in.next {
		return nil
	}
	if at < in.next {
		at, wal = in.next, wal[in.next-at:]
	}
	err := in.deliver(at, wal)
	if err == nil {
		in.next = end
	}
	return err
}
