package consensus_test

import (
	"testing"

	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// abandonElections leaves member 3 alone in a term that the next winner does not reach.
func (w *world) abandonElections() {
	w.kill(w.elect(1, 2, 3))
	for range 2 {
		candidate := w.spawn(1, 3)
		c := w.hold(candidate, consensus.VoteRequest)
		candidate.conns[3].up = c[candidate.conns[3]]
		w.settle()
		w.kill(candidate)
	}
}

func (w *world) passTime(p *proposer, ticks int) {
	for range ticks {
		w.tick(p)
		w.settle()
	}
}

func TestVoteInAnAbandonedElectionDeposesNobody(t *testing.T) {
	w := newWorld(t, 1)
	w.abandonElections()
	p := w.elect(1, 2)
	w.require(w.nodes[3].State().Term > p.term, "member 3 is not ahead")
	w.setReach(p, 1, 2, 3)
	w.requireCommits(p)
	w.passTime(p, 1)
	w.setReach(p, 1, 3)
	w.passTime(p, 1)
	w.requireCommits(p)
}

func TestChangeThatSpreadsAnAbandonedTermDeposesNobody(t *testing.T) {
	for _, desired := range []ids{{1, 2, 4}, {4, 5, 6}} {
		w := newWorld(t, 1)
		w.abandonElections()
		p := w.elect(1, 2)
		d := w.drive(desired...)
		w.advance(d, fencing, nodeIDs...)
		w.advance(d, seeding, 1, 3)
		w.require(d.point.Term > p.term, "the sync term is not the abandoned one")
		w.advance(d, finished, nodeIDs...)
		w.setReach(p, nodeIDs...)
		w.requireCommits(p)
	}
}

func TestRunningProposerLeavesACandidateTimeToWin(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2, 3)
	commit := first.Commit()
	second := w.spawn(1, 2, 3)
	held := w.hold(second, consensus.Elected)
	w.commitRecord(first) // It hears of the votes, but not yet of a winner.
	for c, messages := range held {
		c.up = append(messages, c.up...)
	}
	w.settle()
	w.passTime(first, 1)
	w.requireDeposed(first, commit)
	w.requireCommits(second)
}

func TestOneMemberThatKnowsALaterWinnerDeposes(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2)
	commit := first.Commit()
	second := w.elect(2, 3)
	w.setReach(first, 1, 3)
	w.requireDeposed(first, commit)
	w.requireCommits(second)
}
