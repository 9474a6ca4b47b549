package client

import (
	"math/rand/v2"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

// This file gives the proposer's state machine its sockets and its clock. There is
// no event loop: whichever goroutine has an event takes the lock and handles it. So a
// commit passes from Append's caller to the sockets, and from a reader to OnCommit.

func (p *Proposer) update(event func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	event()
	p.settle()
}

// settle carries out what the last event asked for. The lock is held.
func (p *Proposer) settle() {
	outbox := p.machine.Outbox()
	for i := range outbox {
		p.links[outbox[i].To].send(&outbox[i].Message)
	}
	if commit := p.machine.Commit(); commit > p.Committed() {
		p.committed.Store(uint64(commit))
		clear(p.failures)
		p.armIdle()
	}
	if p.machine.Configuration().Generation != p.steered {
		p.steer()
	}
	if p.machine.Err() != nil && !p.ended {
		p.ended = true
		p.idle.Stop()
		p.cancel()
		close(p.done)
	}
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
}

func (p *Proposer) armIdle() {
	if !p.idleArmed {
		p.idleArmed = true
		p.idle.Reset(idleInterval)
	}
}

func (p *Proposer) onIdle() {
	p.update(func() {
		if p.idleArmed = false; p.machine.Idle() {
			p.armIdle()
		}
	})
}

// keepTime ticks unevenly, so that two candidates do not outbid each other for ever.
func (p *Proposer) keepTime() {
	for p.life.Err() == nil {
		sleep(p.life, tickInterval*3/4+rand.N(tickInterval/2))
		p.update(func() {
			for _, silent := range p.machine.Tick() {
				p.links[silent].cut()
			}
			if !p.machine.ReachesQuorum() || p.lacksAddress() {
				p.lookUp.raise()
			}
		})
	}
}

func (p *Proposer) listen(id schemas.NodeID, conn *wire.Conn) error {
	l, err := newLink(conn.Conn)
	if err != nil {
		return err
	}
	p.update(func() {
		p.links[id] = l
		p.machine.Connected(id)
	})
	defer func() {
		p.update(func() {
			delete(p.links, id)
			p.machine.Disconnected(id)
		})
		l.cut()
		l.writers.Wait()
	}()
	for {
		m, err := protocol.ReadMessage(conn.Frames)
		if err != nil {
			return err
		}
		var risen schemas.LSN
		p.update(func() {
			before := p.machine.Commit()
			p.machine.Step(id, m)
			if m.Kind == consensus.Welcome {
				delete(p.failures, p.contacts[id].node)
			}
			if commit := p.machine.Commit(); commit > max(before, p.machine.Start()) {
				risen = commit
			}
		})
		if risen != 0 {
			p.report(risen)
		}
	}
}

func (p *Proposer) report(commit schemas.LSN) {
	p.reportMu.Lock()
	defer p.reportMu.Unlock()
	if commit > p.reported && p.config.OnCommit != nil {
		p.reported = commit
		p.config.OnCommit(commit)
	}
}
