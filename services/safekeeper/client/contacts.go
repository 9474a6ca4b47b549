package client

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

// This file decides whom a proposer talks to. The route gives addresses, and the
// safekeepers' own configuration says who the members are. Either may be the newer.

// contact is a safekeeper whose address is known. It outlasts the route that named it,
// since a node of an earlier route can still be a member. The proposer's lock guards it.
type contact struct {
	node   schemas.Node
	needed bool
	hangUp context.CancelFunc // Ends the present connection, or the attempt at one.
	wake   signal             // Cuts short the wait for the next attempt.
}

// signal wakes one goroutine, now or when it next waits.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// SetRoute tells the proposer where the safekeepers are, unless it knows a later generation's
// route. Tell it before a change begins, and it is connected to the new members in time.
func (p *Proposer) SetRoute(route schemas.SafekeeperRoute) error {
	if err := CheckProposerRoute(p.config.Timeline, route); err != nil {
		return err
	}
	p.update(func() { p.takeRoute(route) })
	return nil
}

func (p *Proposer) takeRoute(route schemas.SafekeeperRoute) {
	known := route.Generation == p.route.Generation && slices.Equal(route.Nodes, p.route.Nodes)
	if p.ended || known || route.Generation < p.route.Generation {
		return
	}
	p.leaveRoute()
	clear(p.failures)
	ctx, leave := context.WithCancel(p.life)
	p.route, p.leaveRoute = schemas.SafekeeperRoute{Generation: route.Generation, Nodes: slices.Clone(route.Nodes)}, leave
	for i, node := range route.Nodes {
		if node.ID == 0 {
			p.workers.Go(func() { p.identify(ctx, i, node) })
		} else {
			p.meet(node)
		}
	}
	p.steer()
}

func (p *Proposer) meet(node schemas.Node) {
	c := p.contacts[node.ID]
	if c == nil {
		c = &contact{hangUp: func() {}, wake: make(signal, 1)}
		p.contacts[node.ID] = c
		p.workers.Go(func() { p.keepConnected(c) })
	}
	if c.node.Data != node.Data {
		c.hangUp()
	}
	c.node = node
}

// identify asks the route's i'th node for its id. ctx ends with that route.
func (p *Proposer) identify(ctx context.Context, i int, node schemas.Node) {
	ctx, done := context.WithCancel(ctx)
	defer done()
	redial(ctx, p.config.Timeline, node.ID, func() error {
		var id schemas.NodeID
		err := converse(ctx, node, p.config.Token, protocol.Open{Purpose: protocol.Identify}, func(conn *wire.Conn) (err error) {
			id, err = protocol.ReadIdentity(conn.Frames)
			return err
		})
		p.update(func() {
			if ctx.Err() != nil {
				return
			}
			if err != nil {
				p.noteFailure(node, err)
				return
			}
			done()
			p.route.Nodes[i].ID = id
			p.meet(p.route.Nodes[i])
			p.steer()
		})
		return err
	})
}

// steer follows a new route or configuration. Whoever is needed is dialled at once: a node
// that lacked the timeline a moment ago may have it now, and commits may be waiting for it.
func (p *Proposer) steer() {
	p.steered = p.machine.Configuration().Generation
	for id, c := range p.contacts {
		routed := slices.ContainsFunc(p.route.Nodes, func(n schemas.Node) bool { return n.ID == id })
		if c.needed = consensus.IsMember(p.machine.Configuration(), id) || routed && p.machine.MayLag(p.route.Generation); c.needed {
			c.wake.raise()
		} else {
			c.hangUp()
		}
	}
	if p.lacksAddress() {
		p.lookUp.raise()
	}
}

func (p *Proposer) lacksAddress() bool {
	return slices.ContainsFunc(consensus.Everyone(p.machine.Configuration()), func(id schemas.NodeID) bool { return p.contacts[id] == nil })
}

func (p *Proposer) keepConnected(c *contact) {
	for pause := firstPause; p.life.Err() == nil; {
		began := time.Now()
		var retry <-chan time.Time
		if id, err := p.connect(c); err != nil {
			if time.Since(began) > 4*lastPause {
				pause = firstPause
			}
			if pause == firstPause {
				slog.Info("Waiting for a safekeeper", "timeline", p.config.Timeline, "safekeeper", id, "error", err)
			}
			retry, pause = time.After(pause), min(2*pause, lastPause)
		}
		select {
		case <-retry:
		case <-c.wake:
			pause = firstPause
		case <-p.life.Done():
		}
	}
}

// connect talks to a node while it is needed, and returns what else ended the talk.
func (p *Proposer) connect(c *contact) (schemas.NodeID, error) {
	ctx, hangUp := context.WithCancel(p.life)
	defer hangUp()
	p.mu.Lock()
	node, needed := c.node, c.needed
	c.hangUp = hangUp
	p.mu.Unlock()
	if !needed {
		return node.ID, nil
	}
	open := protocol.Open{Purpose: protocol.Propose, Timeline: p.config.Timeline}
	err := converse(ctx, node, p.config.Token, open, func(conn *wire.Conn) error { return p.listen(node.ID, conn) })
	if ctx.Err() != nil {
		return node.ID, nil
	}
	p.update(func() { p.noteFailure(node, err) })
	return node.ID, err
}
