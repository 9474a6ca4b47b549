package safekeeper

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

var errShutDown = schemas.Errorf(schemas.CodeUnavailable, "the safekeeper is shutting down: try again")

// timeline gives an acceptor its disk and its lock. Locks are taken in the order below,
// and none is held across a call to the object store or to a peer.
type timeline struct {
	ref    schemas.TimelineRef
	dir    string
	origin schemas.LogOrigin
	alive  context.Context // Ends, with the reason, when the timeline is deleted, replaced or closed.
	end    context.CancelCauseFunc

	upkeep    upkeep
	restoring chan struct{} // Full while WAL is being fetched back from the object store.
	recalling atomic.Bool   // That has been asked for on a proposer's behalf.

	mu       sync.Mutex // Held across a sync of the log.
	acceptor *consensus.Acceptor
	log      *walstore.Log // Nil while the timeline is evicted.

	// controlMu is held across a write of the control file, and any other use of dir that
	// mu does not cover. Once alive has ended, dir may be another copy's.
	controlMu sync.Mutex
	control   walstore.Control
	failure   error // Once a write of it has failed, nobody knows what the file holds.

	viewMu  sync.Mutex // Never held across I/O, so followers and commits do not meet.
	view    view
	changed chan struct{} // Closed when the commit LSN or the generation rises; nil while nobody waits.
	cursors map[*cursor]struct{}
}

func openTimeline(store *walstore.Store, ref schemas.TimelineRef) (*timeline, error) {
	control, err := store.Control(ref)
	if err != nil {
		return nil, err
	}
	t := &timeline{
		ref: ref, dir: store.Dir(ref), origin: control.Origin, control: control, restoring: make(chan struct{}, 1),
		view: view{Extent: control.Extent, commit: control.State.Commit, conf: control.State.Conf, horizon: control.Horizon, used: time.Now()},
	}
	if control.Evicted {
		err = walstore.Evict(t.dir) // A crash may have cut that short.
	} else {
		t.log, err = walstore.OpenLog(t.dir, t.origin, control.Local, control.State.Commit)
	}
	if err != nil {
		return nil, err
	}
	t.acceptor = consensus.NewAcceptor(control.Node, control.State, t)
	t.alive, t.end = context.WithCancelCause(context.Background())
	t.publish()
	return t, nil
}

// locked runs use with the acceptor to itself, unless the timeline has ended.
func (t *timeline) locked(use func() error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.alive.Err() != nil {
		return context.Cause(t.alive)
	}
	defer t.publish()
	return use()
}

// onDisk runs use with the control file and the folder to itself, unless the timeline has ended.
func (t *timeline) onDisk(use func() error) error {
	t.controlMu.Lock()
	defer t.controlMu.Unlock()
	if t.alive.Err() != nil {
		return context.Cause(t.alive)
	}
	return use()
}

func (t *timeline) step(m consensus.Message) (reply consensus.Message, err error) {
	err = t.locked(func() (err error) {
		reply, err = t.acceptor.Step(m)
		return err
	})
	return reply, err
}

func (t *timeline) acknowledge(header consensus.Header) (ack consensus.Message, err error) {
	err = t.locked(func() (err error) {
		ack, err = t.acceptor.Acknowledge(header)
		return err
	})
	return ack, err
}

// apply changes the acceptor, unless change is nil, and says where it then stands.
func (t *timeline) apply(change func(*consensus.Acceptor) error) (status client.Status, err error) {
	err = t.locked(func() error {
		if change != nil {
			if err := change(t.acceptor); err != nil {
				return err
			}
		}
		state, position, v := t.acceptor.State(), t.acceptor.Position(), t.look()
		status = client.Status{
			Origin: t.origin, Configuration: state.Conf, Term: state.Term,
			LastLogTerm: position.LastLogTerm, FlushLSN: position.Flush, CommitLSN: state.Commit,
			OldestLSN: v.Oldest, OffloadedLSN: v.stored(), Evicted: v.Evicted, Proposers: v.proposers,
		}
		return nil
	})
	return status, err
}

// checkpoint stores the commit LSN, without holding up appends.
func (t *timeline) checkpoint() error {
	t.controlMu.Lock()
	defer t.controlMu.Unlock()
	commit := t.look().commit
	if commit <= t.control.State.Commit || t.alive.Err() != nil {
		return nil
	}
	t.control.State.Commit = commit
	return t.writeControl()
}

func (t *timeline) writeControl() error {
	if t.failure == nil {
		if t.failure = walstore.WriteControl(t.dir, t.control); t.failure != nil {
			t.end(t.failure)
		}
	}
	return t.failure
}

// rest closes the log's files, which only a proposer needs.
func (t *timeline) rest() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.alive.Err() != nil || t.log == nil {
		return nil
	}
	defer t.log.Close()
	return t.log.Sync()
}

// retire ends the timeline and gives up its folder. The caller holds mu.
func (t *timeline) retire(reason error) {
	t.controlMu.Lock()
	defer t.controlMu.Unlock()
	if t.end(reason); t.log != nil {
		t.log.Close()
	}
}

func (t *timeline) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.retire(errShutDown)
}

// The methods from here on are the acceptor's Storage, and run under mu. An evicted log
// is empty and wholly committed, so only a write has to wake it.

func (t *timeline) Save(state consensus.State) error {
	t.controlMu.Lock()
	defer t.controlMu.Unlock()
	t.control.State = state
	return t.writeControl()
}

func (t *timeline) Write(wal []byte) error {
	if len(wal) == 0 {
		return nil
	}
	if err := t.wake(); err != nil {
		return err
	}
	return t.log.Write(wal)
}

func (t *timeline) Sync() error {
	if t.log == nil {
		return nil
	}
	return t.log.Sync()
}

func (t *timeline) Truncate(to schemas.LSN) error {
	if t.log == nil && to == t.End() {
		return nil
	}
	if err := t.wake(); err != nil {
		return err
	}
	t.cutCursors(to)
	return t.log.Truncate(to)
}

func (t *timeline) ReadAt(dst []byte, at schemas.LSN) error {
	if local := t.look().Local; at < local {
		return fmt.Errorf("%w: the files begin at %s", consensus.ErrPruned, local)
	}
	return t.log.ReadAt(dst, at)
}

func (t *timeline) End() schemas.LSN {
	if t.log == nil {
		return t.look().Local
	}
	return t.log.End()
}

func (t *timeline) Flushed() schemas.LSN {
	if t.log == nil {
		return t.look().Local
	}
	return t.log.Flushed()
}
