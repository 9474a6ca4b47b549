package safekeeper

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

func TestCommitsSurviveARestartOfEveryMember(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	for _, size := range []int{1, 9000, 1500 << 10, 300} {
		c.commit(p, log, size)
	}
	at, torn := log.Fork().Add(5000, 'x')
	c.send(p, at, torn[:2000])
	p.Close()
	for _, m := range c.members {
		must(t, m.stop())
		m.start()
	}
	if p = c.elect(c.route, nil); p.Start() != log.End() {
		t.Fatalf("it starts at %s, want %s", p.Start(), log.End())
	}
	c.commit(p, log, 10)
	for _, m := range c.members {
		c.requireServes(log, m.node)
	}
}

func TestFirstEndpointAcknowledgesNothingOnceASecondStarts(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	first := c.elect(c.route, nil)
	c.commit(first, log, 100)
	commit := first.Committed()
	second := c.elect(c.route, nil)

	at, record := log.Fork().Add(100, 'x')
	_ = first.Append(c.ctx, at, record) // It may know already.
	_, err := first.Head(c.ctx)
	requireCode(t, err, schemas.CodeStale)
	<-first.Done()
	if requireCode(t, first.Err(), schemas.CodeStale); first.Committed() != commit {
		t.Fatalf("the first went on to %s", first.Committed())
	}
	c.commit(second, log, 200)
	c.requireServes(log, c.route.Nodes...)
}

func TestIdleProposerLearnsOfARival(t *testing.T) {
	c := newCluster(t)
	first := c.elect(c.route, nil)
	c.elect(c.route, nil)
	c.eventually("the first stops", func() bool { return first.Err() != nil })
	requireCode(t, first.Err(), schemas.CodeStale)
}

func TestCommitsWaitForAQuorumAndThenGoOn(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	c.commit(p, log, 100)
	commit := log.End()
	c.leaveFirstAlone(log)

	at, record := log.Add(100, 'x')
	c.send(p, at, record)
	c.awaitStatus(c.members[0], func(s client.Status) bool { return s.FlushLSN == log.End() })
	brief, cancel := context.WithTimeout(c.ctx, 50*time.Millisecond)
	defer cancel()
	_, err := p.Head(brief)
	requireCode(t, err, schemas.CodeUnavailable)
	if status, err := c.members[0].Status(c.ctx, ref); err != nil || status.CommitLSN > commit || p.Committed() != commit {
		t.Fatalf("one member committed alone: %+v, %s, %v", status, p.Committed(), err)
	}

	c.members[2].start()
	c.eventually("the commit goes through", func() bool { return p.Committed() == log.End() })
	if head, err := p.Head(c.ctx); err != nil || head != log.End() {
		t.Fatalf("the head is %s, %v", head, err)
	}
}

func TestAppendBlocksAtItsBoundWithoutAQuorum(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	must(t, errors.Join(c.members[1].stop(), c.members[2].stop()))
	ended, cancel := context.WithCancel(c.ctx)
	cancel()
	for range 20 {
		at, record := log.Add(1<<20, 'x')
		if err := p.Append(ended, at, record); errors.Is(err, context.Canceled) {
			return
		}
	}
	t.Fatal("it took 20 MiB")
}

// The record is larger than every buffer on its way, the proposer's bound included.
func TestHungMemberHoldsNothingUpAndCatchesUpFromAPeer(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	c.commit(p, log, 100)
	hung := c.members[0]
	c.awaitStatus(hung, func(s client.Status) bool { return s.CommitLSN == log.End() })

	hung.data.paused.Lock()
	resume := sync.OnceFunc(hung.data.paused.Unlock)
	defer resume()
	c.commit(p, log, 20<<20)
	c.commit(p, log, 100)
	resume()
	c.requireServes(log, hung.node)
}

func TestFollowerLeavesAMemberThatFallsBehind(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	c.commit(p, log, 100)
	c.leaveFirstAlone(log)
	p.Close()

	// The follower starts on member 1, which stays up but hears of no more WAL.
	c.requireFollowed(log, c.route.Nodes, sync.OnceFunc(func() {
		c.members[1].start()
		c.members[2].start()
		c.commit(c.elect(schemas.SafekeeperRoute{Nodes: c.route.Nodes[1:]}, nil), log, 200)
	}))
}

func TestFollowerGetsNoUncommittedWAL(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	c.commit(p, log, 100)
	c.leaveFirstAlone(log)
	doomed := log.Fork()
	at, record := doomed.Add(100, 'x')
	c.send(p, at, record)
	c.awaitStatus(c.members[0], func(s client.Status) bool { return s.FlushLSN == doomed.End() })
	c.requireServes(log, c.members[0].node)
}

func TestTimelineRoutesAreIdempotentAndFenced(t *testing.T) {
	c := newCluster(t)
	m, other := c.members[0], waltest.Origin
	must(t, m.CreateTimeline(c.ctx, ref, waltest.Origin, conf))
	other.Start += 8
	requireCode(t, m.CreateTimeline(c.ctx, ref, other, conf), schemas.CodeConflict)
	c.elect(c.route, nil)

	requireCode(t, m.DeleteTimeline(c.ctx, ref, conf.Generation-1), schemas.CodeStale)
	requireCode(t, m.DeleteTimeline(c.ctx, ref, 0), schemas.CodeInvalid)
	must(t, m.DeleteTimeline(c.ctx, ref, conf.Generation))
	must(t, m.DeleteTimeline(c.ctx, ref, conf.Generation))
	_, err := m.Status(c.ctx, ref)
	requireCode(t, err, schemas.CodeNotFound)
	requireCode(t, m.CreateTimeline(c.ctx, ref, waltest.Origin, conf), schemas.CodeStale)
}

func TestBadInputFailsAtOnce(t *testing.T) {
	c := newCluster(t)
	m, unknown := c.members[0], schemas.TimelineRef{}
	requireCode(t, m.CreateTimeline(c.ctx, unknown, schemas.LogOrigin{Start: 8}, conf), schemas.CodeInvalid)
	for _, members := range [][]schemas.NodeID{nil, {1, 1, 2}, {2, 3, 4}} {
		requireCode(t, m.CreateTimeline(c.ctx, unknown, waltest.Origin, schemas.Configuration{Generation: 1, Members: members}), schemas.CodeInvalid)
	}

	oneAddress := schemas.SafekeeperRoute{Nodes: []schemas.Node{m.node, {ID: 2, Data: m.node.Data}, {ID: 3, Data: m.node.Data}}}
	for code, config := range map[schemas.Code]client.ProposerConfig{
		schemas.CodeNotFound:     {Timeline: unknown, Route: c.route, Token: token},
		schemas.CodeUnauthorized: {Timeline: ref, Route: c.route, Token: "wrong"},
		schemas.CodeInvalid:      {Timeline: ref, Route: oneAddress, Token: token},
	} {
		_, err := client.Elect(c.ctx, config)
		requireCode(t, err, code)
	}
	requireCode(t, client.Follow(c.ctx, client.FollowConfig{Timeline: ref, Route: c.route, Token: token, From: 8}, nil), schemas.CodeInvalid)

	p := c.elect(c.route, nil)
	requireCode(t, p.Append(c.ctx, p.Start()+8, []byte{1}), schemas.CodeInvalid)
	must(t, p.Append(c.ctx, p.Start(), make([]byte, 100)))
	c.eventually("unsound WAL stops the proposer", func() bool { return p.Err() != nil })
	requireCode(t, p.Err(), schemas.CodeInvalid)
}

func TestDiskFailureEndsTheServer(t *testing.T) {
	c, log := newCluster(t), &waltest.Log{}
	p := c.elect(c.route, nil)
	m := c.members[0]
	c.awaitStatus(m, func(s client.Status) bool { return s.LastLogTerm > 0 })
	next := wal.SegmentName(waltest.Origin.Start+1<<20, waltest.Origin.SegmentSize)
	must(t, os.Mkdir(filepath.Join(m.dir, "timelines", ref.Tenant.String()+"-"+ref.Timeline.String(), next), 0o700))
	c.commit(p, log, 1<<20)
	c.eventually("the server ends", func() bool { return m.data.serving.closed.Err() != nil })
	if err := m.stop(); !errors.Is(err, walstore.ErrDisk) {
		t.Fatalf("got %v", err)
	}
}

func BenchmarkCommit(b *testing.B) {
	c, log := newCluster(b), &waltest.Log{}
	committed := make(chan schemas.LSN, 1)
	p := c.elect(c.route, func(lsn schemas.LSN) { committed <- lsn })
	b.ReportAllocs()
	for b.Loop() {
		at, record := log.Add(400, 'x')
		must(b, p.Append(c.ctx, at, record))
		<-committed
	}
}
