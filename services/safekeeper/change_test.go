package safekeeper

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

var tour = [][]schemas.NodeID{{1, 2, 4}, {3, 5, 6}, {1, 2, 3, 4, 5}, {2}, {1, 2, 3}}

func TestOneProposerCommitsWhileItsSetChangesInEveryWay(t *testing.T) {
	f, log := newFleet(t), &waltest.Log{}
	p := f.elect(f.route, nil)
	stop := f.keepCommitting(p, log)
	for _, desired := range tour {
		f.move(desired, p)
	}
	stop()
	f.requireServes(log, f.nodes(1, 2, 3)...)
}

func TestProposerHangsUpOnANodeThatIsNoMember(t *testing.T) {
	f, log := newFleet(t), &waltest.Log{}
	p := f.elect(f.route, nil)
	f.awaitStatus(f.member(3), func(s client.Status) bool { return s.Proposers == 1 })
	joint := f.begin([]schemas.NodeID{1, 2, 4}, p)
	f.finish(joint, f.fence(joint))
	f.commit(p, log, 100)
	f.awaitStatus(f.member(3), func(s client.Status) bool { return s.Proposers == 0 })

	must(t, errors.Join(p.SetRoute(schemas.SafekeeperRoute{Generation: 2, Nodes: []schemas.Node{{ID: 4, Data: f.member(3).node.Data}}}), f.member(1).stop()))
	f.commit(p, log, 100) // The late route has not taken member 4's address away.
}

func TestProposerThatIsNotToldAsksWhereTheMembersAre(t *testing.T) {
	f, log := newFleet(t), &waltest.Log{}
	config := client.ProposerConfig{Timeline: ref, Route: f.route, Token: token, Locate: f.locate}
	p, err := client.Elect(f.ctx, config)
	must(t, err)
	t.Cleanup(p.Close)
	f.commit(p, log, 100)
	f.move([]schemas.NodeID{4, 5, 6})
	f.commit(p, log, 100)
	p.Close()

	next, err := client.Elect(f.ctx, config) // No node of its route has the timeline any more.
	must(t, err)
	t.Cleanup(next.Close)
	if next.Start() != log.End() {
		t.Fatalf("the head is %s, not %s", next.Start(), log.End())
	}
}

func TestProposerTakesAListWithNoIDs(t *testing.T) {
	c := newCluster(t)
	route, err := schemas.ParseSafekeeperRoute(schemas.SafekeeperRoute{Generation: 2, Nodes: c.route.Nodes}.String())
	must(t, errors.Join(err, c.members[0].stop()))
	p := c.elect(route, nil)
	c.members[0].start()
	must(t, c.members[1].stop())
	c.commit(p, &waltest.Log{}, 100)
}

func TestChangeWithNoProposerRefreshesStaleCopiesAndOutlivesADeadMemberOfEachSet(t *testing.T) {
	f, log := newFleet(t), &waltest.Log{}
	f.write(log, f.members[:3], 100)
	f.prefetch(4, 5, 6)
	f.write(log, f.members[:2], 100)
	must(t, errors.Join(f.member(1).stop(), f.member(6).stop()))
	joint := f.begin([]schemas.NodeID{4, 5, 6})
	f.finish(joint, f.fence(joint))
	if p := f.elect(schemas.SafekeeperRoute{Nodes: f.nodes(4, 5)}, nil); p.Start() != log.End() {
		t.Fatalf("the new set's log ends at %s, not %s", p.Start(), log.End())
	}
}

func TestMemberThatMissedItsPullMakesUpTheMajorityThatEndsAChange(t *testing.T) {
	f, log := newFleet(t), &waltest.Log{}
	f.write(log, f.members[:3], 100)
	must(t, f.member(4).stop())
	joint := f.begin([]schemas.NodeID{1, 2, 4})
	point := f.fence(joint)
	f.retry(func() error { return client.AwaitSync(f.ctx, token, joint, point) })
	final := f.store(client.Final(joint.Configuration))

	must(t, errors.Join(f.member(1).stop(), f.member(3).stop()))
	f.member(4).start()
	must(t, client.Announce(f.ctx, token, final))
	if p := f.elect(schemas.SafekeeperRoute{Nodes: f.nodes(2, 4)}, nil); p.Start() != log.End() {
		t.Fatalf("the log ends at %s, not %s", p.Start(), log.End())
	}
}

func TestMemberThatMissedTheCreationMakesUpTheMajorityThatIsFenced(t *testing.T) {
	f, log := newFleet(t), &waltest.Log{}
	f.write(log, f.members[:2], 100)
	must(t, errors.Join(f.member(1).stop(), f.member(3).stop()))
	f.members[2] = f.spare(3) // It has neither voted nor heard of the timeline.

	joint := f.begin([]schemas.NodeID{4, 5, 6})
	point, err := client.Fence(f.ctx, token, joint)
	must(t, err)
	f.finish(joint, point)
	if p := f.elect(schemas.SafekeeperRoute{Nodes: f.nodes(4, 5, 6)}, nil); p.Start() != log.End() {
		t.Fatalf("the log ends at %s, not %s", p.Start(), log.End())
	}
}

func TestChangeOutlivesTheOnlyHolderOfItsSyncPosition(t *testing.T) {
	f, log := newFleet(t), &waltest.Log{}
	p := f.elect(f.route, nil)
	f.commit(p, log, 100)
	f.leaveFirstAloneOfThree(log)
	at, uncommitted := log.Fork().Add(100, 'u')
	f.send(p, at, uncommitted)
	f.awaitStatus(f.member(1), func(s client.Status) bool { return s.FlushLSN > log.End() })
	p.Close()

	f.member(2).start()
	joint := f.begin([]schemas.NodeID{4, 5, 6})
	point := f.fence(joint)
	must(t, f.member(1).stop())
	f.member(3).start()
	f.finish(joint, point)
	if p := f.elect(schemas.SafekeeperRoute{Nodes: f.nodes(4, 5, 6)}, nil); p.Start() != log.End() || point.Position.Flush <= log.End() {
		t.Fatalf("after a sync point of %+v, the log ends at %s, not %s", point, p.Start(), log.End())
	}
}

func (f *fleet) leaveFirstAloneOfThree(log *waltest.Log) {
	for _, m := range f.members[:3] {
		f.awaitStatus(m, func(s client.Status) bool { return s.CommitLSN == log.End() })
	}
	f.leaveFirstAlone(log)
}

func TestNewSetTakesTheOldSetsTerm(t *testing.T) {
	f := newFleet(t)
	f.prefetch(4, 5, 6)
	for _, m := range f.members[:2] {
		_, err := m.BumpTerm(f.ctx, ref, 7) // As an election whose winner has said nothing yet.
		must(t, err)
	}
	joint := f.begin([]schemas.NodeID{4, 5, 6})
	f.finish(joint, f.fence(joint))
	f.elect(schemas.SafekeeperRoute{Nodes: f.nodes(4, 5)}, nil)
	if term := f.statusOf(f.member(4)).Term; term <= 7 {
		t.Fatalf("the new set has awarded term %d", term)
	}
}

func TestStepsYieldToAnAbortAndNameWhoIsMissing(t *testing.T) {
	f := newFleet(t)
	joint := f.begin([]schemas.NodeID{1, 2, 4})
	point := f.fence(joint)
	aborted := f.store(client.Abort(joint.Configuration))
	f.retry(func() error { return client.Announce(f.ctx, token, aborted) })
	for _, m := range f.members[:2] {
		_, err := m.Configure(f.ctx, ref, aborted.Configuration) // So that every majority of the new set has it.
		must(t, err)
	}
	_, err := client.Fence(f.ctx, token, joint)
	requireCode(t, err, schemas.CodeStale)
	requireCode(t, client.AwaitSync(f.ctx, token, joint, point), schemas.CodeStale)

	must(t, errors.Join(f.member(2).stop(), f.member(3).stop()))
	err = client.Announce(f.ctx, token, aborted)
	if requireCode(t, err, schemas.CodeUnavailable); !strings.Contains(err.Error(), "safekeeper 3: ") {
		t.Fatalf("got %v", err)
	}
}

func TestStepDoesNotWaitForAMemberThatHangs(t *testing.T) {
	f := newFleet(t)
	hung := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // Only then does the server see a client hang up.
		<-r.Context().Done()
	}))
	defer hung.Close()
	defer hung.CloseClientConnections()
	joint := f.begin([]schemas.NodeID{1, 2, 4})
	joint.Nodes[2].API = hung.URL
	ctx, cancel := context.WithTimeout(f.ctx, 9*time.Second) // A call gives up only after that.
	defer cancel()
	_, err := client.Fence(ctx, token, joint)
	must(t, err)
}

func BenchmarkLongestCommitDuringChanges(b *testing.B) {
	f, log := newFleet(b), &waltest.Log{}
	p := f.elect(f.route, nil)
	var calm, moving time.Duration
	for b.Loop() {
		stop, began := f.keepCommitting(p, log), time.Now()
		for _, desired := range tour {
			f.move(desired, p)
		}
		moving = max(moving, stop())
		stop = f.keepCommitting(p, log)
		time.Sleep(time.Since(began))
		calm = max(calm, stop())
	}
	b.ReportMetric(calm.Seconds()*1000, "calm-ms")
	b.ReportMetric(moving.Seconds()*1000, "moving-ms")
}
