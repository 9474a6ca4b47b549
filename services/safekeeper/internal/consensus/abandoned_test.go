package consensus_test

import (
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

// abandonElections leaves member 3 alone in a term that the next winner does not reach.
func (w *world) abandonElections() {
	w.kill(w.elect(1, 2, 3))
	for range 2 {
		candidate := w.spawn(1, 3)
		c := w.holdVoteRequests(candidate)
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

func TestHigherTermThatNoQuorumContradictsDeposes(t *testing.T) {
	w := newWorld(t, 1)
	first := w.elect(1, 2)
	commit := first.Commit()
	second := w.elect(2, 3)
	first.reach = []schemas.NodeID{1, 2, 3}
	w.rewire()
	hung := first.conns[2]
	w.conns = slices.DeleteFunc(w.conns, func(c *conn) bool { return c == hung })
	w.passTime(first, w.limits.SilentTicks)
	w.require(first.Err() == nil, "it gave up while member 2 could still answer: %v", first.Err())
	w.requireCommits(second)

	first.reach = []schemas.NodeID{1, 3}
	w.passTime(first, 2)
	w.requireDeposed(first, commit)
	w.requireCommits(second)
}
