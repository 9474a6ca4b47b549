package safekeeper

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

// withFour is the joint configuration that takes the timeline from member 3 to member 4.
func withFour(generation schemas.Generation) schemas.Configuration {
	return schemas.Configuration{Generation: generation, Members: conf.Members, NewMembers: []schemas.NodeID{1, 2, 4}}
}

func (m *member) timelineDir() string {
	return filepath.Join(m.dir, "timelines", ref.Tenant.String()+"-"+ref.Timeline.String())
}

func (c *cluster) tryPull(target *member, under schemas.Configuration) error {
	_, err := target.PullTimeline(c.ctx, ref, client.Pull{Configuration: under, Donors: c.route.Nodes})
	return err
}

// pullUntil repeats a pull, as the controller does: the best donor may answer too late to count.
func (c *cluster) pullUntil(target *member, under schemas.Configuration, log *waltest.Log) client.Status {
	c.t.Helper()
	c.eventually("a pull brings the whole log", func() bool {
		must(c.t, c.tryPull(target, under))
		return c.statusOf(target).CommitLSN == log.End()
	})
	return c.statusOf(target)
}

func (c *cluster) statusOf(m *member) client.Status {
	c.t.Helper()
	status, err := m.Status(c.ctx, ref)
	must(c.t, err)
	return status
}

// write commits records through the given members alone, and leaves no proposer.
func (c *cluster) write(log *waltest.Log, members []*member, sizes ...int) {
	c.t.Helper()
	var route schemas.SafekeeperRoute
	for _, m := range members {
		route.Nodes = append(route.Nodes, m.node)
	}
	p := c.elect(route, nil)
	for _, size := range sizes {
		c.commit(p, log, size)
	}
	for _, m := range members {
		c.awaitStatus(m, func(s client.Status) bool { return s.CommitLSN == log.End() })
	}
	p.Close()
	for _, m := range members {
		c.awaitStatus(m, func(s client.Status) bool { return s.Proposers == 0 })
	}
}

func TestConfigurationAndTermOnlyRiseAndSurviveARestart(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	m := c.members[0]
	for _, offered := range []schemas.Configuration{withFour(3), conf} {
		if status, err := m.Configure(c.ctx, ref, offered); err != nil || !reflect.DeepEqual(status.Configuration, withFour(3)) {
			t.Fatalf("got %+v, %v", status, err)
		}
	}
	for _, offered := range []schemas.Term{9, 4} {
		if status, err := m.BumpTerm(c.ctx, ref, offered); err != nil || status.Term != 9 {
			t.Fatalf("got %+v, %v", status, err)
		}
	}
	must(t, m.stop())
	m.start()
	if status := c.statusOf(m); status.Term != 9 || status.Configuration.Generation != 3 {
		t.Fatalf("got %+v", status)
	}

	_, err := m.Configure(c.ctx, ref, schemas.Configuration{Generation: 9, Members: []schemas.NodeID{1, 1}})
	requireCode(t, err, schemas.CodeInvalid)
	_, err = m.BumpTerm(c.ctx, ref, 1<<64-1)
	requireCode(t, err, schemas.CodeInvalid)
	_, err = m.BumpTerm(c.ctx, schemas.TimelineRef{}, 1)
	requireCode(t, err, schemas.CodeNotFound)
	for _, donors := range [][]schemas.Node{nil, {m.node, m.node}, {{ID: 2}}} {
		_, err = m.PullTimeline(c.ctx, ref, client.Pull{Configuration: conf, Donors: donors})
		requireCode(t, err, schemas.CodeInvalid)
	}
}

func TestTimelineThatWasNeverWrittenIsPulledFromAMajorityOnly(t *testing.T) {
	t.Parallel()
	c, log := newCluster(t), &waltest.Log{}
	target := c.spare(4)
	c.leaveFirstAlone(log)
	requireCode(t, c.tryPull(target, withFour(3)), schemas.CodeUnavailable)
	c.members[1].start()
	c.pullUntil(target, withFour(3), log)
	c.write(log, []*member{c.members[0], c.members[1], target}, 100)
	c.requireServes(log, target.node)
}

func TestPullSourceIsChosenByLastLogTermNotByTerm(t *testing.T) {
	t.Parallel()
	c, log := newCluster(t), &waltest.Log{}
	c.write(log, c.members, 100)
	// Member 1 gets the longest log and the highest term, but not the newest log.
	first := c.statusOf(c.members[0]).Term
	p, doomed := c.elect(c.route, nil), log.Fork()
	c.awaitStatus(c.members[0], func(s client.Status) bool { return s.LastLogTerm > first })
	c.leaveFirstAlone(log)
	at, record := doomed.Add(9000, 'x')
	c.send(p, at, record)
	c.awaitStatus(c.members[0], func(s client.Status) bool { return s.FlushLSN == doomed.End() })
	p.Close()
	c.members[1].start()
	c.members[2].start()
	c.write(log, c.members[1:], 200)
	_, err := c.members[0].BumpTerm(c.ctx, ref, 50)
	must(t, err)
	must(t, c.members[2].stop())

	target := c.spare(4)
	must(t, c.tryPull(target, withFour(3)))
	if status := c.statusOf(target); status.FlushLSN != log.End() {
		t.Fatalf("got %+v, want a log up to %s", status, log.End())
	}
	c.requireServes(log, target.node)

	// The stale copy takes the shorter log too, and keeps its promise.
	if status := c.pullUntil(c.members[0], conf, log); status.Term != 50 || status.FlushLSN != log.End() {
		t.Fatalf("got %+v", status)
	}
	c.requireServes(log, c.members[0].node)
}

func TestStaleCopyCatchesUpWithNoEndpointAndNeverGoesBack(t *testing.T) {
	t.Parallel()
	c, log := newCluster(t), &waltest.Log{}
	c.write(log, c.members, 1500<<10)
	stale, ahead := c.members[2], c.members[0]
	first := filepath.Join(stale.timelineDir(), "000000010000000000000003")
	kept, err := os.Stat(first)
	must(t, err)
	c.write(log, c.members[:2], 1200<<10, 50)

	want := c.statusOf(ahead)
	if _, err := ahead.PullTimeline(c.ctx, ref, client.Pull{Configuration: conf, Donors: []schemas.Node{stale.node}}); err != nil || !reflect.DeepEqual(c.statusOf(ahead), want) {
		t.Fatalf("a pull from behind gave %+v, %v", c.statusOf(ahead), err)
	}
	if !c.statusOf(stale).NeedsPull(want, 0) || c.pullUntil(stale, conf, log).NeedsPull(want, 0) {
		t.Fatalf("it is at %+v, and its peer at %+v", c.statusOf(stale), want)
	}
	if now, err := os.Stat(first); err != nil || !os.SameFile(kept, now) {
		t.Fatalf("a committed segment was fetched again: %v", err)
	}
	must(t, stale.stop())
	stale.start()
	c.requireServes(log, stale.node)
}

func TestLatePullBringsBackNoExcludedOrDeletedTimeline(t *testing.T) {
	t.Parallel()
	c, log := newCluster(t), &waltest.Log{}
	c.write(log, c.members, 100)
	target, aborted := c.spare(4), schemas.Configuration{Generation: 4, Members: conf.Members}
	c.pullUntil(target, withFour(3), log)
	requireCode(t, target.Exclude(c.ctx, ref, withFour(3)), schemas.CodeConflict)
	requireCode(t, target.Exclude(c.ctx, ref, conf), schemas.CodeStale)
	must(t, target.Exclude(c.ctx, ref, aborted))
	must(t, target.stop())
	target.start()
	requireCode(t, c.tryPull(target, withFour(3)), schemas.CodeStale)
	requireCode(t, target.CreateTimeline(c.ctx, ref, waltest.Origin, withFour(3)), schemas.CodeStale)

	c.pullUntil(target, withFour(5), log)
	requireCode(t, target.Exclude(c.ctx, ref, aborted), schemas.CodeStale)
	c.requireServes(log, target.node)

	last := schemas.Configuration{Generation: 6, Members: conf.Members}
	must(t, target.DeleteTimeline(c.ctx, ref, last.Generation))
	requireCode(t, c.tryPull(target, last), schemas.CodeStale)
	if stone, err := target.Tombstone(c.ctx, ref); err != nil || stone != (client.Tombstone{Generation: 6, Whole: true}) {
		t.Fatalf("got %+v, %v", stone, err)
	}
}

func TestExclusionInTheMiddleOfAPullWins(t *testing.T) {
	t.Parallel()
	c, log := newCluster(t), &waltest.Log{}
	c.write(log, c.members, 100)
	target, donor := c.spare(4), c.members[0]
	donor.data.paused.Lock()
	resume := sync.OnceFunc(donor.data.paused.Unlock)
	defer resume()
	dialled := donor.data.accepted.Load()
	outcome := make(chan error, 1)
	go func() {
		_, err := target.PullTimeline(c.ctx, ref, client.Pull{Configuration: withFour(3), Donors: []schemas.Node{donor.node}})
		outcome <- err
	}()
	c.eventually("the copying begins", func() bool { return donor.data.accepted.Load() > dialled })
	must(t, target.Exclude(c.ctx, ref, schemas.Configuration{Generation: 4, Members: conf.Members}))
	resume()
	requireCode(t, <-outcome, schemas.CodeStale)
	if _, err := os.Stat(target.timelineDir()); !os.IsNotExist(err) {
		t.Fatalf("the timeline is back: %v", err)
	}
}

func TestDamagedTimelineIsExcludedAndPulledAgain(t *testing.T) {
	t.Parallel()
	c, log := newCluster(t), &waltest.Log{}
	c.write(log, c.members, 100)
	m := c.members[2]
	must(t, m.stop())
	must(t, os.WriteFile(filepath.Join(m.timelineDir(), "control"), []byte("rubbish"), 0o600))
	m.start()
	requireCode(t, c.tryPull(m, conf), schemas.CodeBroken)
	if reports, err := m.SetHorizons(c.ctx, []client.Horizon{{Timeline: ref}}); err != nil || reports[0].Code != schemas.CodeBroken {
		t.Fatalf("got %+v, %v", reports, err)
	}
	must(t, m.Exclude(c.ctx, ref, schemas.Configuration{Generation: 4, Members: []schemas.NodeID{1, 2}}))
	requireCode(t, c.tryPull(m, conf), schemas.CodeStale)
	c.pullUntil(m, schemas.Configuration{Generation: 5, Members: []schemas.NodeID{1, 2}, NewMembers: conf.Members}, log)
	c.requireServes(log, m.node)
}

// beginCopy takes a donor's snapshot and two segments, and returns what reads the rest. A log larger than
// the sockets' buffers keeps the donor in the middle of it until then.
func (c *cluster) beginCopy(donor *member) func() ([]byte, error) {
	conn, err := wire.Dial(c.ctx, donor.node.Data, protocol.WAL, token)
	must(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	must(c.t, conn.Conn.(interface{ SetReadBuffer(int) error }).SetReadBuffer(256<<10))
	must(c.t, send(conn, protocol.AppendOpen(nil, protocol.Open{Purpose: protocol.Copy, Node: donor.node.ID, Timeline: ref})))
	snapshot, err := protocol.ReadSnapshot(conn.Frames)
	must(c.t, err)
	var wal []byte
	readTo := func(end schemas.LSN) (err error) {
		for err == nil && snapshot.From+schemas.LSN(len(wal)) < end {
			var piece []byte
			piece, err = protocol.ReadPiece(conn.Frames)
			wal = append(wal, piece...)
		}
		return err
	}
	must(c.t, readTo(snapshot.From+2<<20))
	return func() ([]byte, error) {
		err := readTo(snapshot.Flush)
		return wal, err
	}
}

func TestCopyIsWholeThroughAppendsAndPruningButNotThroughATruncation(t *testing.T) {
	t.Parallel()
	c, log := newCluster(t), &waltest.Log{}
	donor, p := c.members[0], c.elect(c.route, nil)
	c.commit(p, log, 12<<20)
	c.awaitStatus(donor, func(s client.Status) bool { return s.CommitLSN == log.End() })
	want, sound := bytes.Clone(log.Bytes), c.beginCopy(donor)
	c.commit(p, log, 100)
	c.leaveFirstAlone(log)
	doomed := log.Fork()
	at, record := doomed.Add(300, 'x')
	c.send(p, at, record)
	c.awaitStatus(donor, func(s client.Status) bool { return s.FlushLSN == doomed.End() })
	cut := c.beginCopy(donor)
	p.Close()

	c.setHorizon(log.End(), donor)
	c.members[1].start()
	c.members[2].start()
	c.write(log, c.members[1:], 400)
	c.write(log, c.members, 100)
	c.awaitStatus(donor, func(s client.Status) bool { return s.OldestLSN > waltest.Origin.Start })
	if got, err := sound(); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("copied %d of %d bytes, or other ones: %v", len(got), len(want), err)
	}
	if _, err := cut(); err == nil || err.Error() != errCut.Error() {
		t.Fatalf("a copy of a log that was cut ended with %v", err)
	}
}

func (c *cluster) setHorizon(lsn schemas.LSN, members ...*member) {
	c.t.Helper()
	for _, m := range members {
		_, err := m.SetHorizons(c.ctx, []client.Horizon{{Timeline: ref, LSN: lsn}})
		must(c.t, err)
	}
}
