// Package consensus decides which WAL is committed. The Acceptor and the Proposer are
// deterministic state machines with no clock, socket or file of their own, so that
// the simulator runs the code that ships.
//
// One connection, which delivers in order or breaks, carries this exchange:
//
//	proposer                     acceptor
//	Greeting     ───────────►    switches to a higher configuration
//	             ◄───────────    Welcome
//	VoteRequest  ───────────►    stores the term        (skipped once elected)
//	             ◄───────────    Vote
//	Elected      ───────────►    cuts its log to what they share, stores the history
//	             ◄───────────    Ack
//	Append ...   ───────────►    writes; syncs once for each batch
//	             ◄───────────    Ack
//
// A Refusal answers any message whose generation, term or connection is out of date.
// A member that needs WAL which the proposer no longer holds gets it from a peer: the
// proposer sends that peer a Fetch, and forwards what comes back as an Append. If
// every peer has pruned that WAL, the member counts for nothing until it is reseeded.
package consensus

import "github.com/pgvarve/varve/schemas"

// ProposerID tells one proposer's votes from another's. It is random, and never zero.
type ProposerID uint64

// Kind says what a Message means.
type Kind uint8

// The kinds. The zero Kind is no message.
const (
	Greeting    Kind = iota + 1 // Conf
	Welcome                     // Won, Conf
	VoteRequest                 // Proposer, Won
	Vote                        // Proposer, History, Flush, Commit
	Elected                     // Proposer, History
	Append                      // At, Commit, Probe, WAL
	Ack                         // At, Flush, Probe
	Fetch                       // At, For, Size
	Fetched                     // At, For, WAL (none if it has been pruned)
	Refusal                     // Won, Conf
)

// Header is in every message.
type Header struct {
	Generation schemas.Generation // The sender's.
	Term       schemas.Term       // The sender's.
	// Connection counts the proposer's greetings to this acceptor. Replies repeat it.
	// It lets both ends ignore what is still in flight from before a reconnection.
	Connection uint64
}

// Message is a union, so that the commit path allocates nothing. Each Kind lists its fields.
type Message struct {
	Kind Kind
	Header
	Proposer ProposerID   // The sender; in a Vote, who holds the acceptor's vote.
	Won      schemas.Term // The last term whose winner an acceptor has heard from, or that a running proposer has won.
	Conf     schemas.Configuration
	History  History
	At       schemas.LSN // Where WAL begins; in an Ack, where the next Append must.
	Flush    schemas.LSN // The end of the last whole record on disk.
	Commit   schemas.LSN
	Probe    uint64         // Repeated in the Ack, which proves that the Ack is recent.
	For      schemas.NodeID // The member that is catching up.
	Size     uint32
	WAL      []byte
}

// Envelope is a message with its destination.
type Envelope struct {
	To schemas.NodeID
	Message
}
