package endpoint

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/feed"
)

func sqlState(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

func TestNoClientIsAdmittedBeforeTheFeedIsSynchronous(t *testing.T) {
	r := newRig(t)
	r.spec.Port = r.start().Port
	r.must(r.Stop(r.ctx))

	r.quorum.set(func() { r.quorum.full = true }) // The feed cannot catch up.
	r.must(r.Launch(r.ctx, r.spec))
	const refusedByRules, tries = "28000", 20
	refusals := 0
	r.until("a started server that refuses clients", func() bool {
		conn, err := pgconn.Connect(r.ctx, url(r.spec.Port))
		if err == nil {
			_ = conn.Close(r.ctx)
			t.Fatal("a client got in before the feed was synchronous")
		}
		if sqlState(err) == refusedByRules {
			refusals++
		}
		return refusals == tries
	})

	r.quorum.set(func() { r.quorum.full = false })
	status := r.start()
	if got := r.connect(status).text("select sync_state from pg_stat_replication"); got != "sync" {
		t.Fatalf("the feed is %q", got)
	}
	if _, err := pgconn.Connect(r.ctx, strings.Replace(url(status.Port), password, "wrong", 1)); sqlState(err) != "28P01" {
		t.Fatalf("a wrong password gave %v", err)
	}
}

func TestCommitWaitsForTheQuorumWhateverAlterSystemSays(t *testing.T) {
	r := newRig(t)
	status := r.start()
	admin := r.connect(status)
	admin.run("alter system set synchronous_standby_names = ''", "alter system set synchronous_commit = off",
		"alter system set wal_sender_timeout = '10ms'", "alter system set work_mem = '5MB'", "select pg_reload_conf()")
	r.until("the reload", func() bool { return admin.text("current_setting('work_mem')") == "5MB" })
	walsender := admin.text("select pid from pg_stat_replication")

	outcome := r.waitingCommit(status)
	admin.run("select pg_sleep(0.1)") // Ten times that timeout.
	if now := admin.text("select pid from pg_stat_replication"); now != walsender || len(outcome) > 0 {
		t.Fatalf("walsender %s became %q, and %d commits ended", walsender, now, len(outcome))
	}
	r.quorum.set(func() { r.quorum.away = false })
	r.must(<-outcome)
}

func TestAnotherStandbyReleasesNoCommitEvenUnderTheFeedsName(t *testing.T) {
	r := newRig(t)
	status := r.start()
	admin := r.connect(status)
	feedName := admin.text("select application_name from pg_stat_replication")
	outcome := r.waitingCommit(status)
	commit := admin.lsn("pg_current_wal_flush_lsn()")
	for i, name := range []string{feed.Slot, feedName} {
		standby, err := pgconn.Connect(r.ctx, url(status.Port)+"&replication=true&application_name="+name)
		r.must(err)
		defer standby.Close(r.ctx)
		slot := fmt.Sprint("other", i)
		admin.run("select pg_create_physical_replication_slot('" + slot + "')")
		r.must(pglogrepl.StartReplication(r.ctx, standby, slot, pglogrepl.LSN(commit), pglogrepl.StartReplicationOptions{Mode: pglogrepl.PhysicalReplication}))
		for _, lsn := range []schemas.LSN{commit, commit + 1} { // The second shows that the first was acted on.
			r.until("the standby's status", func() bool {
				r.must(pglogrepl.SendStandbyStatusUpdate(r.ctx, standby, pglogrepl.StandbyStatusUpdate{WALWritePosition: pglogrepl.LSN(lsn)}))
				return admin.text(fmt.Sprintf("select count(*) > %d from pg_stat_replication where state = 'streaming' and flush_lsn >= '%s'", i, lsn)) == "true"
			})
		}
	}
	if waiting := admin.text("select count(*) from pg_stat_activity where wait_event = 'SyncRep'"); waiting != "1" || len(outcome) > 0 {
		t.Fatal("another standby released a commit")
	}
	r.quorum.set(func() { r.quorum.away = false })
	r.must(<-outcome)
}

func TestTerminatedWalsenderCostsNoConnection(t *testing.T) {
	r := newRig(t)
	status := r.start()
	admin, outcome := r.connect(status), r.waitingCommit(status)
	admin.run("select pg_terminate_backend(pid, 60000) from pg_stat_replication")
	r.quorum.set(func() { r.quorum.away = false })
	r.must(<-outcome)
	admin.run("select pg_cancel_backend(pid) from pg_stat_replication", "create table later ()")
	if n := r.quorum.elections(); n != 1 {
		t.Fatalf("%d elections", n)
	}
}

func TestLaggingProposerLosesNoWALToCheckpoints(t *testing.T) {
	r := newRig(t)
	status := r.start()
	writer, admin := r.connect(status), r.connect(status)
	writer.run("create table long (n int)", "begin")
	r.quorum.set(func() { r.quorum.full = true })
	admin.run("alter system set max_slot_wal_keep_size = 0", "select pg_reload_conf()")
	for range 4 {
		writer.run("insert into long select generate_series(1, 20000)")
		admin.run("select pg_switch_wal()", "checkpoint")
	}
	written := admin.lsn("pg_current_wal_lsn()")
	r.quorum.set(func() { r.quorum.full = false })
	writer.run("commit")

	head, err := r.Head(r.ctx, schemas.SafekeeperRoute{}, 0)
	r.must(err)
	if head <= written || r.quorum.elections() != 1 {
		t.Fatalf("the head is %s after %d elections; %s was written", head, r.quorum.elections(), written)
	}
}

func TestTooMuchUnsentWALStopsTheEndpoint(t *testing.T) {
	r := newRig(t)
	r.env.MaxUnsentBytes = 32 << 20
	status := r.start()
	writer := r.connect(status)
	writer.run("create table long (n int)", "begin")
	r.quorum.set(func() { r.quorum.full = true })
	for range 5 {
		_, _ = writer.Exec(r.ctx, "insert into long values (1); select pg_switch_wal()") // The stop may come first.
	}
	failed := r.awaitState(schemas.EndpointFailed, status.PID)
	if !strings.Contains(failed.Notice, "32 MiB") || isAlive(status.PID) {
		t.Fatalf("%+v", failed)
	}
}

func TestCleanStopWaitsForTheLastAcknowledgement(t *testing.T) {
	r := newRig(t)
	status := r.start()
	q, stopped := r.quorum, make(chan error, 1)
	q.set(func() { q.away = true })
	before := r.connect(status).lsn("pg_current_wal_insert_lsn()")
	go func() { stopped <- r.Stop(r.ctx) }()
	r.must(q.await(r.ctx, func() bool { return q.terms[0].end > before || q.terms[0].err != nil }))
	if len(stopped) > 0 || !isAlive(status.PID) {
		t.Fatal("the stop did not wait for its shutdown checkpoint to be acknowledged")
	}
	q.set(func() { q.away = false })
	r.must(<-stopped)
	if last := q.terms[0]; last.committed != last.end || last.Err() == nil || isAlive(status.PID) {
		t.Fatalf("committed %s of %s; the proposer says %v", last.committed, last.end, last.Err())
	}
}

func TestStopNeverTurnsAWaitingCommitIntoASuccess(t *testing.T) {
	r := newRig(t)
	r.env.StopTimeout = 300 * time.Millisecond
	status := r.start()
	outcome := r.waitingCommit(status)
	r.must(r.Stop(r.ctx))
	if err := <-outcome; err == nil || isAlive(status.PID) {
		t.Fatalf("the commit gave %v; the postmaster is alive: %v", err, isAlive(status.PID))
	}
}
