package consensus

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

func (p *Proposer) greet(to *peer) {
	p.reset(to, greeting)
	p.send(to, Message{Kind: Greeting, Conf: p.conf})
}

// restart begins a new election over the connections that there are.
func (p *Proposer) restart() {
	p.phase, p.outbid = gathering, false
	for _, peer := range p.peers {
		if peer.state != down {
			p.greet(peer)
		}
	}
}

// onDescription handles the messages in which an acceptor says where it stands. Only a
// winner deposes a running proposer. A higher term alone may be that of an abandoned election,
// which a change has spread. It is outbid at the next Tick, so a live candidate has time to win.
func (p *Proposer) onDescription(from *peer, m Message) {
	if p.running && m.Won > p.holds() {
		p.depose(m.Won)
		return
	}
	p.seen = max(p.seen, m.Term)
	if m.Conf.Generation > p.conf.Generation {
		first := p.conf.Generation == 0
		if p.conf = m.Conf; !first {
			p.restart()
			return
		}
	}
	switch {
	case p.phase != gathering && m.Term > p.term:
		p.reset(from, greeted)
		p.outbid = true
	case m.Kind == Refusal || m.Generation < p.conf.Generation:
		p.greet(from)
	case from.state == greeting:
		from.state = greeted
		p.enlist(from)
	}
}

func (p *Proposer) holds() schemas.Term {
	if !p.running {
		return 0
	}
	return p.won[len(p.won)-1]
}

func (p *Proposer) depose(term schemas.Term) {
	p.Stop(schemas.Errorf(schemas.CodeStale,
		"another proposer has taken the timeline in term %d: use the newer endpoint, or start this one again", term))
}

// enlist brings a member that has just been greeted into the present phase.
func (p *Proposer) enlist(member *peer) {
	if member.state != greeted || !IsMember(p.conf, member.id) {
		return
	}
	switch p.phase {
	case gathering:
		p.campaign()
	case campaigning:
		member.state = voting
		p.send(member, Message{Kind: VoteRequest, Proposer: p.id, Won: p.holds()})
	case leading:
		p.proclaim(member)
	}
}

func (p *Proposer) campaign() {
	if !hasQuorum(p.conf, func(id schemas.NodeID) bool { return p.peer(id).state == greeted }) {
		return
	}
	p.phase, p.term = campaigning, max(p.term, p.seen)+1
	for _, peer := range p.peers {
		p.enlist(peer)
	}
}

func (p *Proposer) onVote(from *peer, m Message) {
	from.state, from.vote = voted, m
	switch {
	case m.Proposer == p.id:
		if hasQuorum(p.conf, func(id schemas.NodeID) bool { return p.peer(id).vote.Proposer == p.id }) {
			p.lead()
		}
	case m.Proposer != 0:
		p.outbid = true // The other votes may still make a quorum before the next Tick.
	default:
		p.restart() // A membership change has used this term up.
	}
}

// lead takes over the most advanced log among the voters.
func (p *Proposer) lead() {
	best := p.bestVote()
	if last := best.History.Position(best.Flush).LastLogTerm; p.running && !slices.Contains(p.won, last) {
		p.depose(last)
		return
	}
	if !p.running {
		p.start, p.tail, p.won = best.Flush, tail{start: best.Flush}, nil
	}
	p.phase, p.outbid, p.won = leading, p.seen > p.term, append(p.won, p.term)
	p.history = best.History.extend(p.term, best.Flush).forget(best.Commit, p.limits.HistoryTerms)
	for _, peer := range p.peers {
		if peer.state == voting || peer.state == voted {
			p.proclaim(peer)
		}
	}
}

func (p *Proposer) bestVote() (best Message) {
	for _, peer := range p.peers {
		vote := peer.vote
		if vote.Proposer == p.id && !vote.History.Position(vote.Flush).Before(best.History.Position(best.Flush)) {
			best = vote
		}
	}
	return best
}

func (p *Proposer) proclaim(to *peer) {
	to.state, to.vote = adopting, Message{}
	p.send(to, Message{Kind: Elected, Proposer: p.id, History: p.history})
}
