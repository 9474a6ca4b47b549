package partition

import (
	"context"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	// learnWait lets a short catch-up end within the call that starts it.
	learnWait = 500 * time.Millisecond
	learnPoll = 5 * time.Millisecond
	// syncWait is how long a parent feeds its child, and puts off commits that nobody asks for.
	syncWait = 3 * time.Second
)

// learnerOf takes a parent's location, and returns its child once both are in their modes.
func (s *Set) learnerOf(ctx context.Context, parent schemas.Location) (*learner, error) {
	switch {
	case !parent.Splitting || parent.Mode == schemas.Detached:
		return nil, schemas.Errorf(schemas.CodeInvalid, "partition %s is not being split on pageserver %d: send the location that the catalog gives it during the split", parent.Partition, s.env.Node)
	case parent.Moving:
		return nil, schemas.Errorf(schemas.CodeUnavailable, "partition %s cannot be split in the middle of a move: see `varve op list`", parent.Partition)
	}
	if err := s.SetLocation(ctx, parent); err != nil {
		return nil, err
	}
	s.mu.RLock()
	l := s.partitions[parent.Partition].learner
	s.mu.RUnlock()
	if l == nil || l.tenure.location.Ballot != parent.Ballot || l.tenure.location.Count != 2*parent.Count {
		return nil, errNoChild(parent.Partition)
	}
	if err := l.tenure.wait(ctx, l.tenure.reached.done); err != nil {
		return nil, err
	}
	return l, l.check()
}

func errNoChild(parent schemas.PartitionRef) error {
	return schemas.Errorf(schemas.CodeStale, "the child of partition %s has been registered or discarded meanwhile: look up its placement again", parent)
}

func (l *learner) check() error {
	if l.tenure.life.Err() != nil || l.registered.settled() {
		return errNoChild(l.parent.ref)
	}
	return nil
}

// attached returns the parent's attachment, for a step that a secondary cannot take.
func (l *learner) attached() (*Attachment, error) {
	if l.beside.secondary != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "pageserver %d is only a secondary of partition %s: ask the attached one", l.parent.set.env.Node, l.parent.ref)
	}
	return l.parent.set.ForWrites(l.parent.ref, l.beside.location.Ballot)
}

// Learn creates a replica's child unless it is there, and waits a moment for it to catch up.
func (s *Set) Learn(ctx context.Context, parent schemas.Location) (schemas.ChildProgress, error) {
	l, err := s.learnerOf(ctx, parent)
	if err != nil {
		return schemas.ChildProgress{}, err
	}
	if secondary := l.beside.secondary; secondary != nil {
		nudge(secondary.due)
	}
	ctx, cancel := context.WithTimeout(ctx, learnWait)
	defer cancel()
	return l.catchUp(ctx), l.check()
}

// catchUp waits, for as long as ctx lasts, until the child has what the parent has now.
func (l *learner) catchUp(ctx context.Context) (progress schemas.ChildProgress) {
	var heads map[schemas.TimelineID]schemas.LSN
	for {
		if _, parent := l.source(); parent != nil && heads == nil {
			heads = parent.heads()
		}
		l.learn()
		l.mu.Lock()
		progress.Base, progress.SharedBytes = l.base.Txn, l.shared
		learnt := l.child.learnt.Load()
		l.mu.Unlock()
		progress.CaughtUp = progress.Base != 0 && (l.beside.secondary != nil || heads != nil && learnt != nil && learnt.reach(ctx, heads) == nil)
		if progress.CaughtUp || ctx.Err() != nil || l.check() != nil {
			return progress
		}
		sleep(ctx, learnPoll)
	}
}

// SyncChild commits all that the parent has ingested, and has it feed its child from there.
// The sync point is where its timelines stand once the feeding has begun.
func (s *Set) SyncChild(ctx context.Context, parent schemas.Location) (none schemas.ChildProgress, err error) {
	l, err := s.learnerOf(ctx, parent)
	if err != nil {
		return none, err
	}
	a, err := l.attached()
	if err != nil {
		return none, err
	}
	release := a.hold() // The child keeps its memory only if it is registered on this very commit.
	if _, err := a.Commit(ctx); err != nil {
		release()
		return none, err
	}
	l.learn()
	a.feedChild(l, release)

	ctx, cancel := context.WithTimeout(ctx, syncWait)
	defer cancel()
	progress := l.catchUp(ctx)
	if err := l.check(); err != nil || progress.CaughtUp {
		return progress, err
	}
	return progress, schemas.Errorf(schemas.CodeUnavailable, "the child of partition %s has not reached the sync point: check that its safekeepers are up", parent.Partition)
}

// StoreCount puts the child, with the new count, on a replica's disk.
func (s *Set) StoreCount(ctx context.Context, parent schemas.Location) error {
	l, err := s.learnerOf(ctx, parent)
	if err != nil {
		return err
	}
	l.learn()
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.check(); err != nil {
		return err
	}
	return l.child.bookmarks.put(l.stored())
}

// Refuse turns the parent's readers away until the split ends, or for atMost.
func (s *Set) Refuse(ctx context.Context, parent schemas.Location, atMost time.Duration) error {
	if atMost <= 0 || atMost > schemas.MaxRefusal {
		return schemas.Errorf(schemas.CodeInvalid, "cannot refuse readers for %s: give a time above zero, and of at most %s", atMost, schemas.MaxRefusal)
	}
	l, err := s.learnerOf(ctx, parent)
	if err != nil {
		return err
	}
	a, err := l.attached()
	if err != nil {
		return err
	}
	if !l.refusal.begin(a, atMost) {
		return errNoChild(parent.Partition)
	}
	return nil
}

// refusal is the time for which a parent's partition_version is -1. It may lapse at any moment:
// the parent gives up no page until it is told that the child is registered.
type refusal struct {
	mu     sync.Mutex
	parent *Attachment // Nil while it serves.
	lapse  *time.Timer
	over   bool // None may begin any more.
}

// begin does not lengthen a refusal that is under way, so that retries cannot starve readers.
func (r *refusal) begin(parent *Attachment, atMost time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.parent == nil && !r.over {
		parent.Refuse()
		r.parent, r.lapse = parent, time.AfterFunc(atMost, func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.serve()
		})
	}
	return !r.over
}

func (r *refusal) end() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.over = true
	r.serve()
}

// serve is called under mu.
func (r *refusal) serve() {
	if r.parent != nil {
		r.lapse.Stop()
		r.parent.Serve(r.parent.Share().Count)
		r.parent = nil
	}
}
