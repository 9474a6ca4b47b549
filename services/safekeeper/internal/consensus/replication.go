package consensus

import "github.com/pgvarve/varve/schemas"

// Append adds WAL at End. Call it only while Running, and not while Full.
func (p *Proposer) Append(wal []byte) {
	if p.phase != stopped {
		p.tail.append(wal)
		p.feedAll()
	}
}

// Full reports whether Append must wait. It counts from what a quorum has received,
// not from the commit LSN, or a record larger than the bound could never complete.
func (p *Proposer) Full() bool {
	if p.tail.end() < p.commit+p.limits.BacklogBytes {
		return false
	}
	written := quorumValue(p.conf, func(id schemas.NodeID) schemas.LSN { return p.peer(id).written })
	return p.tail.end() >= written+p.limits.BacklogBytes
}

// Probe sends the commit LSN to every member, and returns a number for Confirmed.
func (p *Proposer) Probe() uint64 {
	p.probe++
	for _, peer := range p.peers {
		if peer.state == streaming {
			p.sendAppend(peer, nil)
		}
	}
	return p.probe
}

// Confirmed reports whether a quorum was still in this proposer's term after Probe
// returned probe. If so, no rival had committed anything by then.
func (p *Proposer) Confirmed(probe uint64) bool {
	return p.phase == leading && p.running &&
		quorumValue(p.conf, func(id schemas.NodeID) uint64 { return p.peer(id).probe }) >= probe
}

// Idle sends the commit LSN to the members that lack it and were sent nothing since
// the last call; under load it rides on the next Append. It reports whether any
// member still lacks it, so that Idle should be called again soon.
func (p *Proposer) Idle() (again bool) {
	for _, peer := range p.peers {
		if peer.state == streaming && peer.told < p.commit {
			if peer.busy {
				again = true
			} else {
				p.sendAppend(peer, nil)
			}
		}
		peer.busy = false
	}
	return again
}

func (p *Proposer) onAck(from *peer, m Message) {
	from.flush, from.written, from.probe = m.Flush, m.At, m.Probe
	joined := from.state == adopting
	if joined {
		from.state, from.next = streaming, m.At
	}
	p.advanceCommit()
	if joined {
		p.sendAppend(from, nil) // It has missed the commit LSN and any probe.
	}
	p.feedAll()
	p.release()
}

// advanceCommit counts nothing below the term's start: a log that has not reached it
// is still in an older term, and could lose the next election to one without it.
func (p *Proposer) advanceCommit() {
	flush := quorumValue(p.conf, func(id schemas.NodeID) schemas.LSN { return p.peer(id).flush })
	if flush < p.history[len(p.history)-1].Start {
		return
	}
	p.commit, p.won = max(p.commit, flush), p.won[len(p.won)-1:]
	if !p.running {
		// A higher term on a minority may be a candidate's, which would depose it as soon as it ran.
		if p.running = !p.outbid; p.running {
			p.Probe() // Pageservers need not wait for an idle moment to reach the start.
		}
	}
}

// release drops committed WAL that no connected member needs, or only a slow one.
func (p *Proposer) release() {
	needed := p.commit
	for _, peer := range p.peers {
		if peer.state == streaming {
			needed = min(needed, peer.next)
		}
	}
	p.tail.dropBefore(max(needed, p.commit-min(p.commit, p.limits.RetainBytes)))
}

func (p *Proposer) feedAll() {
	for _, peer := range p.peers {
		if peer.state == streaming {
			p.feed(peer)
		}
	}
}

// feed sends a member what it lacks. With two batches on their way, a short one waits
// and grows: the member could not sync it any sooner.
func (p *Proposer) feed(to *peer) {
	for to.next < p.tail.end() && to.next-to.written < p.limits.WindowBytes {
		if to.next < p.tail.start {
			p.fetchFor(to)
			return
		}
		size := min(p.tail.end()-to.next, p.limits.BatchBytes)
		if size < p.limits.BatchBytes && to.written < to.lastBatch {
			return
		}
		p.sendAppend(to, p.tail.slice(to.next, size))
	}
}

func (p *Proposer) sendAppend(to *peer, wal []byte) {
	p.send(to, Message{Kind: Append, At: to.next, Commit: p.commit, Probe: p.probe, WAL: wal})
	to.told, to.busy = p.commit, true
	if len(wal) > 0 {
		to.lastBatch, to.next = to.next, to.next+schemas.LSN(len(wal))
	}
}

func (p *Proposer) fetchFor(laggard *peer) {
	if laggard.source != nil {
		return
	}
	for _, peer := range p.peers {
		if peer.begin <= laggard.next && laggard.next < peer.flush && (laggard.source == nil || peer.flush > laggard.source.flush) {
			laggard.source = peer
		}
	}
	if laggard.source != nil {
		p.send(laggard.source, Message{Kind: Fetch, For: laggard.id, At: laggard.next, Size: uint32(p.limits.BatchBytes)})
	}
}

func (p *Proposer) onFetched(from *peer, m Message) {
	laggard := p.peer(m.For)
	if laggard.source != from || laggard.next != m.At {
		return
	}
	laggard.source = nil
	if len(m.WAL) == 0 {
		from.begin = max(from.begin, m.At+1)
	} else {
		p.sendAppend(laggard, m.WAL)
	}
	p.feed(laggard)
}
