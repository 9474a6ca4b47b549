package client

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

const (
	tickInterval = 500 * time.Millisecond
	idleInterval = 5 * time.Millisecond // How long a commit LSN waits for WAL to ride on.
	closeTimeout = time.Second
)

var limits = consensus.Limits{
	BatchBytes:   512 << 10,
	WindowBytes:  4 << 20,
	BacklogBytes: 16 << 20,
	RetainBytes:  8 << 20,
	HistoryTerms: 64,
	SilentTicks:  10,
}

// ProposerConfig says which timeline to append to.
type ProposerConfig struct {
	Timeline schemas.TimelineRef
	Route    schemas.SafekeeperRoute // A node without an id is asked for it.
	Token    schemas.Secret
	// Locate, if set, is asked for a newer route while the proposer lacks a quorum, or a
	// member's address.
	Locate func(context.Context) (schemas.SafekeeperRoute, error)
	// OnCommit, if set, hears of each rise of the commit LSN past Start, one call at
	// a time. Acknowledgements wait for it, so of the Proposer's methods it may call
	// only those that never block.
	OnCommit func(schemas.LSN)
}

// Proposer holds a timeline's term, and replicates WAL to its safekeepers. Without a
// quorum it waits. It is safe for concurrent use.
type Proposer struct {
	config    ProposerConfig
	life      context.Context
	cancel    context.CancelFunc
	lookUp    signal // Has the route asked for.
	workers   sync.WaitGroup
	done      chan struct{}
	committed atomic.Uint64

	mu         sync.Mutex
	machine    *consensus.Proposer
	links      map[schemas.NodeID]*link
	contacts   map[schemas.NodeID]*contact
	route      schemas.SafekeeperRoute
	leaveRoute context.CancelFunc     // Stops asking the route's nodes for their ids.
	steered    schemas.Generation     // Of the configuration that the contacts follow.
	failures   map[schemas.Node]error // Why each last connection ended, since the last progress.
	changed    chan struct{}          // Closed at the next event; nil while nobody waits.
	idle       *time.Timer
	idleArmed  bool
	ended      bool

	reportMu sync.Mutex
	reported schemas.LSN
}

// Elect takes a timeline from whoever holds it, and returns once the end of its log
// is committed. Only the election is bound to ctx: the Proposer lasts until Close.
func Elect(ctx context.Context, config ProposerConfig) (*Proposer, error) {
	if err := CheckProposerRoute(config.Timeline, config.Route); err != nil {
		return nil, err
	}
	p := startProposer(context.WithoutCancel(ctx), config)
	if err := p.when(ctx, p.machine.Running, func() {}); err != nil {
		p.shutDown()
		return nil, err
	}
	return p, nil
}

func startProposer(ctx context.Context, config ProposerConfig) *Proposer {
	p := &Proposer{
		config:     config,
		done:       make(chan struct{}),
		machine:    consensus.NewProposer(consensus.ProposerID(rand.Uint64()|1), limits),
		links:      map[schemas.NodeID]*link{},
		contacts:   map[schemas.NodeID]*contact{},
		failures:   map[schemas.Node]error{},
		lookUp:     make(signal, 1),
		leaveRoute: func() {},
	}
	p.life, p.cancel = context.WithCancel(ctx)
	p.idle = time.AfterFunc(time.Hour, p.onIdle)
	p.idle.Stop()
	p.workers.Go(p.keepTime)
	if config.Locate != nil {
		p.workers.Go(p.keepLocated)
	}
	p.update(func() { p.takeRoute(config.Route) })
	return p
}

// Start returns the end of the log at the election: a record boundary, and where the
// first Append goes.
func (p *Proposer) Start() schemas.LSN {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.machine.Start()
}

// Append copies WAL, which must begin where the last ended, and sends it on. It
// waits only while too much has not reached a quorum.
func (p *Proposer) Append(ctx context.Context, at schemas.LSN, wal []byte) error {
	var end schemas.LSN
	err := p.when(ctx, func() bool { return !p.machine.Full() }, func() {
		if end = p.machine.End(); at == end {
			p.machine.Append(wal)
			p.settle()
		}
	})
	if err == nil && at != end {
		return schemas.Errorf(schemas.CodeInvalid, "cannot append at %s to timeline %s, which ends at %s: stream from there", at, p.config.Timeline, end)
	}
	return err
}

// Committed returns the end of the last record that a quorum holds.
func (p *Proposer) Committed() schemas.LSN { return schemas.LSN(p.committed.Load()) }

// Head returns the commit LSN, once a quorum has confirmed that no rival has taken
// over. It covers every commit that was acknowledged before the call, by anyone.
func (p *Proposer) Head(ctx context.Context) (head schemas.LSN, err error) {
	var probe uint64
	p.update(func() { head, probe = p.machine.Commit(), p.machine.Probe() })
	if err := p.when(ctx, func() bool { return p.machine.Confirmed(probe) }, func() {}); err != nil {
		return 0, err
	}
	return head, nil
}

// Done is closed when the proposer has ended for good.
func (p *Proposer) Done() <-chan struct{} { return p.done }

// Err returns nil until Done is closed. Then CodeStale means that a rival took over.
func (p *Proposer) Err() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.machine.Err()
}

// Close tells the members the last commit LSN, and disconnects. WAL that is not
// committed by then may or may not survive.
func (p *Proposer) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_, _ = p.Head(ctx) // If it fails, the next election tells them.
	p.shutDown()
}

func (p *Proposer) shutDown() {
	p.update(func() {
		p.machine.Stop(schemas.Errorf(schemas.CodeUnavailable, "the proposer of timeline %s is closed: hold a new election", p.config.Timeline))
	})
	p.workers.Wait()
}

// when waits until ready holds and then runs act, both under the lock.
func (p *Proposer) when(ctx context.Context, ready func() bool, act func()) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.machine.Err() == nil && !ready() {
		if ctx.Err() != nil {
			return schemas.Errorf(schemas.CodeUnavailable,
				"no quorum of timeline %s's safekeepers answered (%w%s): check them with `varve status`", p.config.Timeline, ctx.Err(), p.describeFailures())
		}
		if p.changed == nil {
			p.changed = make(chan struct{})
		}
		changed := p.changed
		p.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		p.mu.Lock()
	}
	if err := p.machine.Err(); err != nil {
		return err
	}
	act()
	return nil
}
