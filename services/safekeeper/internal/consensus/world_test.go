package consensus_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

var (
	nodeIDs = []schemas.NodeID{1, 2, 3, 4, 5, 6}
	// Small enough that every bound is met.
	smallLimits = consensus.Limits{BatchBytes: 16, WindowBytes: 48, BacklogBytes: 32, RetainBytes: 24, HistoryTerms: 2, SilentTicks: 4}
)

// world is acceptors, proposers and the network between them, driven by one seed.
type world struct {
	t        *testing.T // Nil in a simulation.
	seed     uint64
	rng      *rand.Rand
	failRate float64
	limits   consensus.Limits

	conf       schemas.Configuration // The catalog's.
	drivers    []*driver
	errands    []func()
	nodes      [7]*node // By id; nil for one that lacks the timeline.
	tombstones [7]schemas.Generation
	dead       schemas.NodeID // Drivers and pulls cannot reach it.
	horizon    schemas.LSN    // The WAL before it may be pruned.
	counts     counts
	proposers  []*proposer
	spawned    consensus.ProposerID
	conns      []*conn
	ledger     ledger

	pipe   bytes.Buffer
	frames *wire.Reader
}

type node struct {
	*consensus.Acceptor
	id      schemas.NodeID
	disk    *disk
	checked schemas.LSN // The ledger has seen its log up to here.
}

type proposer struct {
	*consensus.Proposer
	id      consensus.ProposerID
	conns   map[schemas.NodeID]*conn
	reach   []schemas.NodeID // Whom settle connects it to.
	term    schemas.Term     // The last that it won.
	written []byte           // From Start on.
	unsent  []byte           // The rest of a record.
	checked schemas.LSN
	probe   uint64
	stale   bool // When it sent probe, another had committed more.
}

// conn outlives the proposer's end of it, so old messages can arrive after new ones.
type conn struct {
	proposer   *proposer
	node       *node
	up, down   []consensus.Message
	unanswered *consensus.Header
	abandoned  bool // By the proposer.
	reset      bool // By the acceptor.
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{
		t: t, seed: seed, rng: rand.New(rand.NewPCG(seed, 0)), limits: smallLimits,
		conf: schemas.Configuration{Generation: 1, Members: nodeIDs[:3]},
	}
	w.frames = wire.NewReader(&w.pipe)
	for _, id := range w.conf.Members {
		state := consensus.State{Conf: w.conf, Commit: origin}
		w.install(id, &disk{rng: w.rng, failRate: &w.failRate, state: state, log: make([]byte, origin), synced: origin, flushed: origin})
	}
	return w
}

func (w *world) install(id schemas.NodeID, d *disk) {
	w.nodes[id] = &node{id: id, disk: d, Acceptor: consensus.NewAcceptor(id, d.state, d)}
}

func (w *world) require(ok bool, format string, args ...any) {
	if ok {
		return
	}
	text := fmt.Sprintf("seed %d: %s", w.seed, fmt.Sprintf(format, args...))
	if w.t == nil {
		panic(violation(text))
	}
	w.t.Helper()
	w.t.Fatal(text)
}

func (w *world) spawn(reach ...schemas.NodeID) *proposer {
	w.spawned++
	p := &proposer{Proposer: consensus.NewProposer(w.spawned, w.limits), id: w.spawned, conns: map[schemas.NodeID]*conn{}, reach: reach}
	w.proposers = append(w.proposers, p)
	return p
}

func (w *world) kill(p *proposer) {
	w.proposers = slices.DeleteFunc(w.proposers, func(other *proposer) bool { return other == p })
	for _, c := range p.conns {
		c.abandoned = true
	}
}

func (w *world) crash(n *node) {
	n.disk.recover()
	n.Acceptor, n.checked = consensus.NewAcceptor(n.id, n.disk.state, n.disk), 0
	w.hangUp(n)
}

func (w *world) hangUp(n *node) {
	for _, c := range w.conns {
		if c.node == n {
			c.reset, c.up, c.unanswered = true, nil, nil
		}
	}
}

// survived crashes n if its power failed. No other error is allowed.
func (w *world) survived(n *node, err error) bool {
	if err != nil {
		w.require(errors.Is(err, errPowerLoss), "acceptor %d: %v", n.id, err)
		w.crash(n)
	}
	w.auditNode(n)
	return err == nil
}

func (w *world) connect(p *proposer, id schemas.NodeID) {
	if p.conns[id] == nil && w.nodes[id] != nil {
		p.conns[id] = &conn{proposer: p, node: w.nodes[id]}
		w.conns = append(w.conns, p.conns[id])
		p.Connected(id)
		w.drain(p)
	}
}

func (w *world) disconnect(p *proposer, id schemas.NodeID) {
	if c := p.conns[id]; c != nil {
		c.abandoned = true
		delete(p.conns, id)
		p.Disconnected(id)
		w.drain(p)
	}
}

func (w *world) tick(p *proposer) {
	silent := p.Tick()
	w.drain(p)
	for _, id := range silent {
		w.disconnect(p, id)
	}
}

// write appends up to size bytes, so that records are often cut in the middle.
func (w *world) write(p *proposer, size int) {
	if !p.Running() || p.Full() || p.Err() != nil {
		return
	}
	if len(p.unsent) == 0 {
		p.unsent = make([]byte, 2+w.rng.IntN(40))
		for i := range p.unsent {
			p.unsent[i] = byte(w.rng.Uint32())
		}
		p.unsent[0] = byte(len(p.unsent))
	}
	piece := p.unsent[:min(size, len(p.unsent))]
	p.written, p.unsent = append(p.written, piece...), p.unsent[len(piece):]
	p.Append(piece)
	w.drain(p)
}

func (w *world) drain(p *proposer) {
	for _, e := range p.Outbox() {
		if e.Kind == consensus.Elected {
			w.auditElection(p, e.Message)
		}
		if c := p.conns[e.To]; !c.reset {
			c.up = append(c.up, w.overWire(e.Message))
		}
	}
	w.auditProposer(p)
}

// overWire keeps only what the real frames carry.
func (w *world) overWire(m consensus.Message) consensus.Message {
	w.pipe.Write(protocol.AppendMessage(w.pipe.AvailableBuffer(), &m))
	m, err := protocol.ReadMessage(w.frames)
	if err != nil {
		w.require(false, "decoding: %v", err)
	}
	m.WAL = slices.Clone(m.WAL)
	return m
}

// deliverUp, acknowledge and deliverDown each report whether they had anything to do.
func (w *world) deliverUp(c *conn) bool {
	if len(c.up) == 0 {
		return false
	}
	m := c.up[0]
	c.up = c.up[1:]
	if reply, err := c.node.Step(m); !w.survived(c.node, err) {
		return true
	} else if reply.Kind != 0 {
		c.down = append(c.down, w.overWire(reply))
	} else {
		c.unanswered = &m.Header
	}
	return true
}

func (w *world) acknowledge(c *conn) bool {
	if c.unanswered == nil {
		return false
	}
	if ack, err := c.node.Acknowledge(*c.unanswered); w.survived(c.node, err) {
		c.down, c.unanswered = append(c.down, w.overWire(ack)), nil
	}
	return true
}

func (w *world) deliverDown(c *conn) bool {
	switch {
	case c.abandoned || len(c.down) == 0 && !c.reset:
		return false
	case len(c.down) == 0:
		w.disconnect(c.proposer, c.node.id)
	default:
		m := c.down[0]
		c.down = c.down[1:]
		c.proposer.Step(c.node.id, m)
		w.drain(c.proposer)
	}
	return true
}

func (w *world) sweep() {
	w.conns = slices.DeleteFunc(w.conns, func(c *conn) bool { return c.abandoned && len(c.up) == 0 })
}

// rewire connects each proposer to the nodes in its reach, and to no others.
func (w *world) rewire() {
	for _, p := range w.proposers {
		for _, id := range nodeIDs {
			if slices.Contains(p.reach, id) {
				w.connect(p, id)
			} else {
				w.disconnect(p, id)
			}
		}
	}
}

// round takes every connection one step further, and reports whether any moved.
func (w *world) round() (moved bool) {
	w.rewire()
	for _, c := range w.conns {
		up, acknowledged, down := w.deliverUp(c), w.acknowledge(c), w.deliverDown(c)
		moved = moved || up || acknowledged || down
	}
	w.sweep()
	return moved
}

// settle delivers until nothing is in flight.
func (w *world) settle() {
	for rounds := 0; w.round(); rounds++ {
		w.require(rounds < 10_000, "messages never stop")
	}
}
