package consensus

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// Limits bounds a proposer's memory and messages.
type Limits struct {
	BatchBytes   schemas.LSN // The most WAL in one message.
	WindowBytes  schemas.LSN // The most that is on its way to one member.
	BacklogBytes schemas.LSN // Full holds once this much has not reached a quorum.
	RetainBytes  schemas.LSN // The most committed WAL that is kept for a slow member.
	HistoryTerms int         // How many terms are kept before the horizon moves.
	SilentTicks  int         // How long a member may owe a reply.
}

type phase uint8

const (
	gathering   phase = iota // Waits for a quorum of welcomes.
	campaigning              // Waits for a quorum of votes.
	leading
	stopped
)

type peerState uint8

const (
	down     peerState = iota
	greeting           // Owes a Welcome.
	greeted
	voting // Owes a Vote.
	voted
	adopting // Owes the Ack of Elected.
	streaming
)

// peer is what the proposer knows of one acceptor, since it last greeted it.
type peer struct {
	id         schemas.NodeID
	connection uint64
	state      peerState
	silence    int     // Ticks since it was last heard.
	vote       Message // While voted.

	// While streaming: flush <= written <= next.
	flush     schemas.LSN
	written   schemas.LSN
	next      schemas.LSN // The end of what it was sent.
	lastBatch schemas.LSN // Where the last WAL that it was sent began.
	told      schemas.LSN // The last commit LSN that it was sent.
	busy      bool        // It was sent an Append since the last Idle.
	probe     uint64      // The last that it repeated.
	source    *peer       // Who owes a Fetched for it.
	begin     schemas.LSN // It has pruned at least the WAL before this.
}

// Proposer wins a term and replicates one stream of WAL. It is not safe for
// concurrent use. After each call, send what Outbox returns.
type Proposer struct {
	id     ProposerID
	limits Limits
	peers  []*peer
	outbox []Envelope
	err    error

	phase   phase
	conf    schemas.Configuration // The highest heard of.
	term    schemas.Term          // The highest that it has asked for.
	seen    schemas.Term          // The highest that any acceptor has shown.
	outbid  bool                  // Its term is taken or passed, and it tries again at the next Tick.
	won     []schemas.Term        // Ascending, from the last in which it committed.
	history History               // Of the last term won.

	// running is set once the first term's start is committed. From then on the log
	// is tied to one PostgreSQL, whose WAL cannot follow anyone else's.
	running bool
	start   schemas.LSN
	tail    tail
	commit  schemas.LSN
	probe   uint64
}

// NewProposer returns a proposer that knows no node and no configuration yet.
func NewProposer(id ProposerID, limits Limits) *Proposer { return &Proposer{id: id, limits: limits} }

// Configuration returns the highest that any acceptor has shown.
func (p *Proposer) Configuration() schemas.Configuration { return p.conf }

// MayLag reports whether the members of a generation may be still unknown to the proposer,
// so that it should talk to the nodes of that generation's route. Zero stands for any.
func (p *Proposer) MayLag(route schemas.Generation) bool {
	return route == 0 || route > p.conf.Generation
}

// ReachesQuorum reports whether enough members are connected.
func (p *Proposer) ReachesQuorum() bool {
	return hasQuorum(p.conf, func(id schemas.NodeID) bool { return p.peer(id).state != down })
}

// Running reports whether Start is fixed and committed, so that Append may be called.
func (p *Proposer) Running() bool { return p.running }

// Start returns where this proposer's own WAL begins.
func (p *Proposer) Start() schemas.LSN { return p.start }

// End returns where the next Append goes.
func (p *Proposer) End() schemas.LSN { return p.tail.end() }

// Commit returns the end of the last record that a quorum holds.
func (p *Proposer) Commit() schemas.LSN { return p.commit }

// Err returns why the proposer has stopped for good, or nil.
func (p *Proposer) Err() error { return p.err }

// Outbox takes the messages to send. They are valid until the next call of any method.
func (p *Proposer) Outbox() []Envelope {
	out := p.outbox
	p.outbox = p.outbox[:0]
	return out
}

// Stop ends the proposer, unless it has ended already.
func (p *Proposer) Stop(cause error) {
	if p.phase == stopped {
		return
	}
	p.phase, p.err, p.outbox, p.tail = stopped, cause, nil, tail{start: p.tail.end()}
	for _, peer := range p.peers {
		p.reset(peer, down)
	}
}

// Connected tells of a new connection to a node, which need not be a member.
func (p *Proposer) Connected(id schemas.NodeID) {
	if node := p.peer(id); !slices.Contains(p.peers, node) {
		p.peers = append(p.peers, node)
	}
	if p.phase != stopped {
		p.greet(p.peer(id))
	}
}

// Disconnected tells that the connection to a node is gone.
func (p *Proposer) Disconnected(id schemas.NodeID) {
	lost := p.peer(id)
	mattered := lost.state >= adopting
	p.reset(lost, down)
	if p.phase != leading {
		return
	}
	// The elected log's end may have been on that member alone. The others can
	// then never reach it, but they can elect a shorter log.
	if mattered && !p.running && !slices.ContainsFunc(p.peers, func(other *peer) bool { return other.flush >= p.start }) {
		p.restart()
		return
	}
	p.feedAll()
}

// Step handles a message from a node.
func (p *Proposer) Step(from schemas.NodeID, m Message) {
	peer := p.peer(from)
	if peer.state == down || m.Connection != peer.connection {
		return
	}
	peer.silence = 0
	current := m.Header == p.header(peer)
	switch {
	case m.Kind == Welcome || m.Kind == Refusal:
		p.onDescription(peer, m)
	case m.Kind == Vote && current && peer.state == voting:
		p.onVote(peer, m)
	case m.Kind == Ack && current && peer.state >= adopting:
		p.onAck(peer, m)
	case m.Kind == Fetched && current && peer.state == streaming:
		p.onFetched(peer, m)
	}
}

// Tick marks the passing of time. It returns the nodes that have been silent for too
// long, whose connections the caller should break.
func (p *Proposer) Tick() (silent []schemas.NodeID) {
	if p.outbid && p.phase != stopped {
		p.restart()
	}
	for _, peer := range p.peers {
		peer.silence++
		peer.begin = 0 // It may have fetched older WAL back from the object store.
		switch {
		case peer.state == down:
		case peer.state == greeted || peer.state == voted:
			p.greet(peer) // The quorum that it waits for may be of a configuration that is gone.
		case peer.silence > p.limits.SilentTicks:
			silent = append(silent, peer.id)
		case peer.state == streaming:
			p.sendAppend(peer, nil) // An idle proposer, too, must learn of a rival.
		}
	}
	return silent
}

// peer returns a blank for a member that this proposer cannot reach.
func (p *Proposer) peer(id schemas.NodeID) *peer {
	for _, peer := range p.peers {
		if peer.id == id {
			return peer
		}
	}
	return &peer{id: id}
}

func (p *Proposer) reset(target *peer, state peerState) {
	*target = peer{id: target.id, connection: target.connection + 1, state: state}
	for _, other := range p.peers {
		if other.source == target {
			other.source = nil
		}
	}
}

func (p *Proposer) header(to *peer) Header {
	return Header{Generation: p.conf.Generation, Term: p.term, Connection: to.connection}
}

func (p *Proposer) send(to *peer, m Message) {
	m.Header = p.header(to)
	p.outbox = append(p.outbox, Envelope{To: to.id, Message: m})
}
