package consensus_test

import (
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// elect starts a proposer that reaches only some nodes, and has it commit a record.
func (w *world) elect(reach ...schemas.NodeID) *proposer {
	p := w.spawn(reach...)
	w.settle()
	w.commitRecord(p)
	w.require(p.Running() && p.Commit() > p.Start(), "proposer %d has not committed: %v", p.id, p.Err())
	return p
}

func (w *world) setReach(p *proposer, reach ...schemas.NodeID) {
	p.reach = reach
	w.settle()
}

func (w *world) requireDeposed(p *proposer, commit schemas.LSN) {
	w.require(schemas.CodeOf(p.Err()) == schemas.CodeStale, "proposer %d is not deposed: %v", p.id, p.Err())
	w.require(p.Commit() == commit, "proposer %d went on from %d to %d", p.id, commit, p.Commit())
}

func (w *world) requireCommits(p *proposer) {
	before := p.Commit()
	w.commitRecord(p)
	w.require(p.Err() == nil && p.Commit() > before && p.Commit() == p.End(), "proposer %d does not commit: %v", p.id, p.Err())
}

// hold runs until p sends a kind of message, and returns those undelivered.
func (w *world) hold(p *proposer, kind consensus.Kind) map[*conn][]consensus.Message {
	held := map[*conn][]consensus.Message{}
	for len(held) == 0 {
		w.require(w.round(), "proposer %d never sends kind %d", p.id, kind)
		for _, c := range p.conns {
			if slices.ContainsFunc(c.up, func(m consensus.Message) bool { return m.Kind == kind }) {
				held[c], c.up = c.up, nil
			}
		}
	}
	return held
}

func TestFirstProposerAcknowledgesNothingAfterASecondIsElected(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2, 3)
	commit := first.Commit()
	second := w.elect(2, 3)
	w.commitRecord(first)
	w.requireDeposed(first, commit)
	w.requireCommits(second)
}

func TestDeposedProposerDoesNotStealItsTermBack(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2, 3)
	commit := first.Commit()
	w.setReach(first)
	second := w.elect(1, 2, 3)
	w.changeMembers(1, 2, 4)
	w.setReach(first, nodeIDs...)
	w.requireDeposed(first, commit)
	w.requireCommits(second)
}

func TestReelectionYieldsToARivalThatCameAfterTheGreetings(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2)
	commit := first.Commit()
	var held map[*conn][]consensus.Message
	for range 2 { // Its second request is for a term above the one that the rival will win.
		w.raiseGeneration()
		w.reconnect(first)
		held = w.hold(first, consensus.VoteRequest)
	}
	second := w.elect(1, 2, 3)
	for c, requests := range held {
		c.up = append(requests, c.up...)
	}
	w.settle()
	w.requireDeposed(first, commit)
	w.requireCommits(second)
}

// reconnect breaks p's connections, which the next round makes again.
func (w *world) reconnect(p *proposer) {
	for _, id := range nodeIDs {
		w.disconnect(p, id)
	}
}

func TestReelectedProposerDoesNotAppendAfterARivalsWAL(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2, 3)
	commit := first.Commit()
	for range 2 { // It asks for terms 2 and 3, and the requests are lost.
		w.raiseGeneration()
		w.reconnect(first)
		w.hold(first, consensus.VoteRequest)
	}
	w.setReach(first)
	w.write(first, 255)
	w.kill(w.elect(1, 2, 3)) // The rival commits in term 2.

	// The change gives the new members the rival's log, and a term with no vote to betray it.
	w.changeMembers(3, 4, 5)
	for _, id := range w.conf.Members {
		if n := w.nodes[id]; n != nil {
			w.survived(n, n.RaiseTerm(3))
		}
	}
	w.setReach(first, 3, 4)
	w.requireDeposed(first, commit)
}

func TestReelectedProposerDoesNotTakeOverALogThatEndsInARivalsTerm(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2, 3)
	commit := first.Commit()
	w.setReach(first)
	rival := w.spawn(2, 3)
	held := w.hold(rival, consensus.Elected)
	rival.conns[3].up = held[rival.conns[3]] // Only member 3 hears that it has won.
	w.settle()
	w.kill(rival)

	w.raiseGeneration()
	first.reach = ids{1, 2}
	w.hold(first, consensus.Elected) // The first wins a later term, so member 3 no longer refuses it.
	w.raiseGeneration()
	w.reconnect(first)
	w.setReach(first, 1, 3)
	w.require(w.nodes[3].State().VotedFor == first.id, "the first proposer was not elected again")
	w.requireDeposed(first, commit)
}

func TestReelectedProposerGoesOnAfterItsOwnWAL(t *testing.T) {
	w := newWorld(t, 1)
	p := w.elect(nodeIDs...)
	start := p.Start()
	w.write(p, 1)
	w.changeMembers(1, 2, 4)
	w.requireCommits(p)
	w.require(p.term > 1 && p.Start() == start, "term %d, start %d", p.term, p.Start())
}

func TestJointConfigurationNeedsBothMajorities(t *testing.T) {
	w := newWorld(t, 1)
	p := w.elect(nodeIDs...)
	w.advance(w.drive(1, 2, 4), raising, nodeIDs...)
	w.requireCommits(p)
	for _, half := range [][]schemas.NodeID{{1, 3}, {2, 4}} {
		commit := p.Commit()
		w.setReach(p, half...)
		w.commitRecord(p)
		w.require(p.Commit() == commit, "%v committed alone", half)
		w.setReach(p, nodeIDs...)
		w.requireCommits(p)
	}
}

func TestLogIsChosenByLastTermAndNotByLength(t *testing.T) {
	w := newWorld(t, 1)
	w.limits.BacklogBytes = 1000
	first := w.elect(1, 2, 3)
	w.setReach(first, 1)
	for range 10 {
		w.commitRecord(first)
	}
	w.kill(first)
	second := w.elect(2, 3)
	w.kill(second)
	w.require(w.nodes[1].disk.Flushed() > second.Commit(), "the stale log is not the longer")
	third := w.elect(1, 2)
	w.require(third.Start() == second.Commit(), "it starts at %d, not at %d", third.Start(), second.Commit())
}

func TestMemberBehindTheHorizonCatchesUpFromAPeer(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2, 3)
	w.setReach(first, 3)
	w.commitRecord(first) // Member 3 alone has this.
	w.kill(first)
	for range 10 {
		w.kill(w.elect(1, 2))
	}
	history := w.nodes[1].State().History
	w.require(len(history) <= w.limits.HistoryTerms+1, "the history has grown to %v", history)
	w.elect(1, 3)
	w.require(slices.Equal(w.nodes[3].disk.log, w.nodes[1].disk.log), "the logs differ")
}

func TestElectionsOnAnIdleTimelineDoNotGrowItsHistory(t *testing.T) {
	w := newWorld(t, 1)
	w.kill(w.elect(1, 2, 3))
	for range 10 {
		p := w.spawn(1, 2, 3)
		w.settle()
		w.kill(p)
	}
	state := w.nodes[1].State()
	w.require(state.Term == 11 && len(state.History) == 2, "term %d, history %v", state.Term, state.History)
}

func TestMessagesOfAnOlderConnectionAreRefused(t *testing.T) {
	w := newWorld(t, 1)
	p := w.elect(1, 2, 3)
	n := w.nodes[1]
	old := consensus.Header{Generation: 1, Term: p.term}
	for _, m := range []consensus.Message{
		{Kind: consensus.Elected, Header: old, Proposer: p.id, History: n.State().History},
		{Kind: consensus.Append, Header: old, At: n.disk.End(), WAL: []byte{1}},
	} {
		reply, err := n.Step(m)
		w.require(err == nil && reply.Kind == consensus.Refusal, "kind %d got %+v, %v", m.Kind, reply, err)
	}
	w.requireCommits(p)
}

func TestCommitLSNRidesOnTheNextAppend(t *testing.T) {
	w := newWorld(t, 1)
	w.limits.BatchBytes = 64
	p := w.elect(1, 2, 3)
	for range 5 {
		commit := p.Commit()
		w.write(p, 255)
		up := p.conns[1].up
		w.require(len(up) == 1 && up[0].Commit == commit, "one commit sent %+v", up)
		w.settle()
		w.idle(p)
		w.settle()
		w.require(p.Commit() > commit && w.nodes[1].State().Commit == commit, "the commit LSN had a frame of its own")
	}
	w.idle(p)
	w.settle()
	w.require(w.nodes[1].State().Commit == p.Commit(), "an idle proposer kept the commit LSN to itself")
}
