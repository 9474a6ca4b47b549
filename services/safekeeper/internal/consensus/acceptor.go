package consensus

import (
	"errors"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// maxFetch bounds the reply to one Fetch.
const maxFetch = 1 << 20

// State is what an acceptor keeps beside its log.
type State struct {
	Conf     schemas.Configuration
	Term     schemas.Term // The highest promised. On disk before the reply that says so.
	VotedFor ProposerID   // Who got this acceptor's vote in Term; zero if nobody did.
	History  History
	Commit   schemas.LSN // At most the flush LSN. The stored value may trail.
}

// Storage is an acceptor's disk. After a failure that may have lost a write, every
// later call must fail too.
type Storage interface {
	// Save replaces the stored State, atomically and durably.
	Save(State) error
	// Write appends to the log. A crash before Sync may lose any of it.
	Write(wal []byte) error
	// Sync makes the log durable.
	Sync() error
	// Truncate durably drops all from a record boundary on.
	Truncate(to schemas.LSN) error
	// ReadAt reads from below Flushed. It may answer ErrPruned.
	ReadAt(dst []byte, at schemas.LSN) error
	// End is where the next Write goes.
	End() schemas.LSN
	// Flushed is the end of the last whole record that is durable.
	Flushed() schemas.LSN
}

// Acceptor is one member's part in one timeline. It is not safe for concurrent use.
type Acceptor struct {
	id    schemas.NodeID
	state State
	disk  Storage

	writer Header      // That of the last Elected. Only the same Header may append.
	probe  uint64      // The writer's last.
	told   schemas.LSN // The highest commit LSN heard, which the log may not have reached.
}

// NewAcceptor returns an acceptor in the state that disk last saved.
func NewAcceptor(id schemas.NodeID, state State, disk Storage) *Acceptor {
	return &Acceptor{id: id, state: state, disk: disk}
}

// State returns the present state. Only its Commit can be ahead of the disk.
func (a *Acceptor) State() State { return a.state }

// Position returns how far the durable log has come.
func (a *Acceptor) Position() Position { return a.state.History.Position(a.disk.Flushed()) }

// Step handles a proposer's message and returns the reply. An accepted Append has
// none: call Acknowledge at the end of the batch.
func (a *Acceptor) Step(m Message) (Message, error) {
	if m.Kind == Greeting {
		err := a.Reconfigure(m.Conf)
		return a.describe(Welcome, m.Header), err
	}
	if !a.admits(m.Header) {
		return a.describe(Refusal, m.Header), nil
	}
	switch m.Kind {
	case VoteRequest:
		return a.vote(m)
	case Elected:
		return a.adopt(m)
	case Append:
		return a.append(m)
	case Fetch:
		return a.fetch(m)
	}
	return Message{}, schemas.Errorf(schemas.CodeInvalid, "a proposer sent a message of kind %d: check that both ends run the same release of Varve", m.Kind)
}

// Acknowledge syncs the log and answers the Appends that came with header.
func (a *Acceptor) Acknowledge(header Header) (Message, error) {
	if !a.admits(header) || header != a.writer {
		return a.describe(Refusal, header), nil
	}
	if err := a.disk.Sync(); err != nil {
		return Message{}, err
	}
	a.state.Commit = max(a.state.Commit, min(a.told, a.disk.Flushed()))
	return Message{Kind: Ack, Header: header, At: a.disk.End(), Flush: a.disk.Flushed(), Probe: a.probe}, nil
}

// Reconfigure switches to conf if it is higher. Position then covers all that this
// acceptor can ever acknowledge under the earlier one.
func (a *Acceptor) Reconfigure(conf schemas.Configuration) error {
	if conf.Generation <= a.state.Conf.Generation {
		return nil
	}
	if err := CheckConfiguration(conf); err != nil {
		return err
	}
	next := a.state
	next.Conf = conf
	return a.save(next)
}

// RaiseTerm makes sure that no later vote is given in term or below.
func (a *Acceptor) RaiseTerm(term schemas.Term) error { return a.promise(term, 0) }

func (a *Acceptor) admits(h Header) bool {
	return h.Generation == a.state.Conf.Generation && h.Term >= a.state.Term && IsMember(a.state.Conf, a.id)
}

func (a *Acceptor) promise(term schemas.Term, to ProposerID) error {
	if term <= a.state.Term {
		return nil
	}
	next := a.state
	next.Term, next.VotedFor = term, to
	return a.save(next)
}

// save syncs the log first, so that no position reported afterwards can still grow.
func (a *Acceptor) save(next State) error {
	if err := a.disk.Sync(); err != nil {
		return err
	}
	if err := a.disk.Save(next); err != nil {
		return err
	}
	a.state = next
	return nil
}

// vote names the holder of the vote, so a request whose reply was lost can be repeated.
// A running proposer is refused once a rival has won, or it would depose the rival
// only to find that it cannot go on itself.
func (a *Acceptor) vote(m Message) (Message, error) {
	if m.Won != 0 && a.state.History.lastTerm() > m.Won {
		return a.describe(Refusal, m.Header), nil
	}
	if err := a.promise(m.Term, m.Proposer); err != nil {
		return Message{}, err
	}
	return Message{
		Kind: Vote, Header: m.Header, Proposer: a.state.VotedFor,
		Flush: a.disk.Flushed(), Commit: a.state.Commit, History: a.state.History,
	}, nil
}

// adopt makes the log a prefix of the winner's. The order matters: with the history
// stored first, a crash would leave old bytes under the new terms' names.
func (a *Acceptor) adopt(m Message) (Message, error) {
	if !m.History.endsWith(m.Term) {
		return Message{}, schemas.Errorf(schemas.CodeInvalid, "the winner of term %d sent the malformed history %v: report this as a bug", m.Term, m.History)
	}
	if m.Term == a.writer.Term && m.Connection < a.writer.Connection {
		return a.describe(Refusal, m.Header), nil
	}
	if err := a.disk.Sync(); err != nil {
		return Message{}, err
	}
	keep := a.state.History.shared(m.History, a.disk.Flushed(), a.state.Commit)
	if keep < a.state.Commit {
		return Message{}, schemas.Errorf(schemas.CodeBroken,
			"the winner of term %d would cut the log at %s, but it is committed up to %s: check whether a safekeeper lost its disk", m.Term, keep, a.state.Commit)
	}
	if err := a.promise(m.Term, m.Proposer); err != nil {
		return Message{}, err
	}
	if err := a.disk.Truncate(keep); err != nil {
		return Message{}, err
	}
	if !slices.Equal(a.state.History, m.History) {
		next := a.state
		next.History = m.History
		if err := a.save(next); err != nil {
			return Message{}, err
		}
	}
	a.writer, a.probe = m.Header, 0
	return a.Acknowledge(m.Header)
}

func (a *Acceptor) append(m Message) (Message, error) {
	if m.Header != a.writer || m.At != a.disk.End() {
		return a.describe(Refusal, m.Header), nil
	}
	a.told, a.probe = max(a.told, m.Commit), m.Probe
	return Message{}, a.disk.Write(m.WAL)
}

// fetch serves the writer only: for anyone else this log may hold the wrong bytes.
func (a *Acceptor) fetch(m Message) (Message, error) {
	if m.Header != a.writer || m.At >= a.disk.Flushed() {
		return a.describe(Refusal, m.Header), nil
	}
	wal := make([]byte, min(a.disk.Flushed()-m.At, schemas.LSN(m.Size), maxFetch))
	err := a.disk.ReadAt(wal, m.At)
	if errors.Is(err, ErrPruned) {
		wal, err = nil, nil
	}
	return Message{Kind: Fetched, Header: m.Header, For: m.For, At: m.At, WAL: wal}, err
}

func (a *Acceptor) describe(kind Kind, request Header) Message {
	return Message{
		Kind:   kind,
		Header: Header{Generation: a.state.Conf.Generation, Term: a.state.Term, Connection: request.Connection},
		Won:    a.state.History.lastTerm(),
		Conf:   a.state.Conf,
	}
}
