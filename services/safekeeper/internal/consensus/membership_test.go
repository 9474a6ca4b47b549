package consensus_test

import (
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

type ids = []schemas.NodeID

func TestJointRefusesBadSetsAndRivalChanges(t *testing.T) {
	settled := schemas.Configuration{Generation: 4, Members: ids{1, 2, 3}}
	joint := schemas.Configuration{Generation: 5, Members: ids{1, 2, 3}, NewMembers: ids{1, 2, 4}}
	for _, c := range []struct {
		present schemas.Configuration
		desired ids
		want    schemas.Configuration
		code    schemas.Code
	}{
		{settled, ids{1, 2, 4}, joint, ""},
		{settled, ids{3, 1, 2}, settled, ""},
		{joint, ids{4, 2, 1}, joint, ""},
		{joint, ids{1, 2, 3}, joint, schemas.CodeConflict},
		{settled, nil, settled, schemas.CodeInvalid},
		{settled, ids{1, 4, 4}, settled, schemas.CodeInvalid},
		{settled, ids{0}, settled, schemas.CodeInvalid},
	} {
		if got, err := consensus.Joint(c.present, c.desired); schemas.CodeOf(err) != c.code || !reflect.DeepEqual(got, c.want) {
			t.Errorf("from %+v to %v: got %+v, %v", c.present, c.desired, got, err)
		}
	}
}

func TestSyncPositionAndDonorGoByLastLogTermNotCurrentTerm(t *testing.T) {
	w := newWorld(t, 1)
	w.limits.BacklogBytes = 1000
	first := w.elect(1, 2, 3)
	w.setReach(first, 3)
	for range 10 {
		w.commitRecord(first)
	}
	w.kill(first)
	second := w.elect(1, 2)
	w.kill(second)
	misleading := w.nodes[3] // It has the longest log and the highest term, but not the commit.
	w.survived(misleading, misleading.RaiseTerm(9))

	w.dead = 2
	d := w.drive(4, 5, 6)
	w.advance(d, seeding, nodeIDs...)
	want := consensus.SyncPoint{Position: consensus.Position{LastLogTerm: second.term, Flush: second.Commit()}, Term: 9}
	w.require(d.point == want, "the sync point is %+v, not %+v", d.point, want)
	w.require(w.nodes[4].Position() == want.Position, "the pull brought %+v", w.nodes[4].Position())
	w.advance(d, finished, nodeIDs...)
	w.require(w.elect(4, 5).Start() == second.Commit(), "the commit is lost")
}

func TestTermWonInTheOldSetIsNotWonAgainInTheNew(t *testing.T) {
	w := newWorld(t, 1)
	w.kill(w.elect(1, 2, 3))
	d := w.drive(1, 2, 4)
	w.advance(d, fencing, nodeIDs...)
	first := w.spawn(1, 3)
	for first.term == 0 { // It wins, and has changed no log yet.
		w.round()
	}
	w.kill(first)
	w.conns = nil
	w.advance(d, seeding, 1, 2)
	w.advance(d, finished, 2, 4)
	w.require(w.elect(2, 4).term > first.term, "term %d was won again", first.term)
}

func TestStaleCopyIsRefreshedWithNoProposerAfterAnAbort(t *testing.T) {
	w := newWorld(t, 1)
	p := w.elect(1, 2, 3)
	d := w.drive(4, 5, 6)
	w.advance(d, syncing, nodeIDs...)
	w.abort(d)
	d.left = nil // The exclusions are lost.
	w.advance(d, finished, nodeIDs...)
	w.requireCommits(p)
	w.kill(p)

	d = w.drive(4, 5, 6)
	w.begin(d)
	w.advance(d, syncing, nodeIDs...)
	for _, n := range w.nodes[4:] {
		w.survived(n, errors.Join(n.Reconfigure(d.conf), n.RaiseTerm(d.point.Term)))
		w.hear(d, n.id, n.Report())
	}
	w.require(d.stage == syncing, "stale copies were taken for ready")
	w.advance(d, finished, nodeIDs...)
	w.require(w.elect(4, 5, 6).Start() == p.Commit(), "what was committed after the abort is lost")
}

func TestLatePullsAndExclusionsDoNotUndoALaterChange(t *testing.T) {
	w := newWorld(t, 1)
	p := w.elect(nodeIDs...)
	w.pull(3, w.conf, func(*node) {})
	latePull := w.takeErrand(0)
	w.changeMembers(1, 2, 4)
	left := w.conf
	latePull()
	w.require(w.nodes[3] == nil, "a late pull brought the timeline back")

	w.changeMembers(1, 2, 3)
	w.exclude(3, left)
	w.setReach(p, 1, 3)
	w.requireCommits(p)
}

func TestPullKeepsWhatTheNodeKnowsToBeCommitted(t *testing.T) {
	conf := schemas.Configuration{Generation: 1, Members: ids{1, 2, 3}}
	// The node is catching up with term 3, which has committed term 1's WAL. Term 2 had cut that off.
	own := consensus.Copy{Flush: 90, State: consensus.State{Conf: conf, Term: 3, Commit: 90, History: consensus.History{{Term: 1, Start: 8}, {Term: 3, Start: 100}}}}
	donor := consensus.Copy{Flush: 95, State: consensus.State{Conf: conf, Term: 2, Commit: 80, History: consensus.History{{Term: 1, Start: 8}, {Term: 2, Start: 80}}}}
	pull := consensus.Pull{Node: 1, Conf: conf, Held: &own}
	if _, replace, err := pull.Install(donor); replace || err != nil {
		t.Fatalf("got %v, %v", replace, err)
	}
	own.State.Commit = 80
	if state, replace, err := pull.Install(donor); !replace || err != nil || state.Term != 3 {
		t.Fatalf("got %+v, %v, %v", state, replace, err)
	}
}

func TestMemberBehindThePrunedWALHoldsNobodyUpAndIsReseeded(t *testing.T) {
	w := newWorld(t, 1)
	p := w.elect(1, 2)
	for range 20 {
		w.commitRecord(p)
		w.prune(1)
		w.prune(2)
	}
	w.setReach(p, 1, 2, 3)
	w.passTime(p, 2)
	w.requireCommits(p)
	w.require(w.nodes[3].disk.Flushed() == origin, "member 3 was sent pruned WAL")
	w.repairAll()
	w.setReach(p, 1, 3)
	w.requireCommits(p)
	w.require(slices.Equal(w.nodes[3].disk.log, w.nodes[1].disk.log), "the logs differ")
}
