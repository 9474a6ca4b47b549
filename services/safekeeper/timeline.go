package safekeeper

import (
	"context"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

var errShutDown = schemas.Errorf(schemas.CodeUnavailable, "the safekeeper is shutting down: try again")

// timeline gives an acceptor its disk and its lock. Locks are taken in the order below.
type timeline struct {
	dir    string
	origin schemas.LogOrigin
	alive  context.Context // Ends, with the reason, when the timeline is deleted or closed.
	end    context.CancelCauseFunc

	mu       sync.Mutex // Held across a sync of the log.
	acceptor *consensus.Acceptor
	*walstore.Log

	controlMu sync.Mutex // Held across a write of the control file.
	control   walstore.Control
	failure   error // Once a write of it has failed, nobody knows what the file holds.

	commitMu sync.Mutex // Never held across I/O, so followers and commits do not meet.
	commit   schemas.LSN
	risen    chan struct{} // Closed when commit rises; nil while nobody waits.
}

func openTimeline(store *walstore.Store, ref schemas.TimelineRef) (*timeline, error) {
	control, err := store.Control(ref)
	if err != nil {
		return nil, err
	}
	t := &timeline{dir: store.Dir(ref), origin: control.Origin, control: control, commit: control.State.Commit}
	if t.Log, err = walstore.OpenLog(t.dir, t.origin, t.commit); err != nil {
		return nil, err
	}
	t.acceptor = consensus.NewAcceptor(control.Node, control.State, t)
	t.alive, t.end = context.WithCancelCause(context.Background())
	return t, nil
}

// Save and the Log's methods make up the acceptor's Storage.
func (t *timeline) Save(state consensus.State) error {
	t.controlMu.Lock()
	defer t.controlMu.Unlock()
	t.control.State = state
	return t.writeControl()
}

// checkpoint stores the commit LSN, without holding up appends.
func (t *timeline) checkpoint() error {
	t.controlMu.Lock()
	defer t.controlMu.Unlock()
	commit := t.committed()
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

func (t *timeline) step(m consensus.Message) (consensus.Message, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.alive.Err() != nil {
		return consensus.Message{}, context.Cause(t.alive)
	}
	defer t.publish()
	return t.acceptor.Step(m)
}

func (t *timeline) acknowledge(header consensus.Header) (consensus.Message, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.alive.Err() != nil {
		return consensus.Message{}, context.Cause(t.alive)
	}
	defer t.publish()
	return t.acceptor.Acknowledge(header)
}

// rest closes the log's files, which only a proposer needs.
func (t *timeline) rest() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.alive.Err() != nil {
		return nil
	}
	defer t.Close()
	return t.Sync()
}

func (t *timeline) publish() {
	t.commitMu.Lock()
	defer t.commitMu.Unlock()
	if commit := t.acceptor.State().Commit; commit > t.commit {
		if t.commit = commit; t.risen != nil {
			close(t.risen)
			t.risen = nil
		}
	}
}

func (t *timeline) committed() schemas.LSN {
	t.commitMu.Lock()
	defer t.commitMu.Unlock()
	return t.commit
}

// awaitCommit returns the commit LSN once it is past lsn, or patience or ctx has run out.
func (t *timeline) awaitCommit(ctx context.Context, lsn schemas.LSN, patience time.Duration) schemas.LSN {
	t.commitMu.Lock()
	if t.commit > lsn {
		defer t.commitMu.Unlock()
		return t.commit
	}
	if t.risen == nil {
		t.risen = make(chan struct{})
	}
	risen := t.risen
	t.commitMu.Unlock()
	select {
	case <-risen:
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return t.committed()
}

func (t *timeline) status() client.Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	state, position := t.acceptor.State(), t.acceptor.Position()
	return client.Status{
		Origin: t.origin, Configuration: state.Conf, Term: state.Term,
		LastLogTerm: position.LastLogTerm, FlushLSN: position.Flush, CommitLSN: state.Commit,
	}
}

// retire ends the timeline ahead of its deletion, unless it is past generation.
func (t *timeline) retire(generation schemas.Generation) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.controlMu.Lock()
	defer t.controlMu.Unlock()
	if err := checkDeletion(t.control, generation); err != nil {
		return err
	}
	t.end(schemas.Errorf(schemas.CodeNotFound, "timeline %s has been deleted from safekeeper %d: check the branch with `varve branch show`", t.control.Timeline, t.control.Node))
	t.Close()
	return nil
}

func (t *timeline) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.end(errShutDown)
	t.Close()
}
