package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func followsOnlyAHistoryThatIncludesItsOwn(t *testing.T, c *cluster) {
	primary := startSource(t, "wal_keep_size=64MB")
	standby := backUp(t, primary.URL, "--write-recovery-conf")
	standby.Settings = append(standby.Settings, "wal_keep_size=64MB")
	standby.Start(t)
	replicate := func(text string) {
		mark(t, primary.URL, text)
		eventually(t, "the standby has it", func() bool { return marks(t, standby.URL) == marks(t, primary.URL) })
	}
	replicate("one")
	v := newValve(t, standby.URL)
	c.do("import", "moving", "--from", replicatorURL(v.host), "--follow")

	// The primary has no slot, and then the standby takes over.
	v.pointAt(t, primary.URL)
	replicate("two")
	awaitFollower(t, primary.URL)
	v.pointAt(t, standby.URL)
	eventually(t, "the primary is left", func() bool { return !ask[bool](t, primary.URL, "SELECT bool_or(active) FROM pg_replication_slots") })
	replicate("three")
	run(t, standby.URL, "SELECT pg_promote()")
	mark(t, standby.URL, "four")
	awaitFollower(t, standby.URL)

	mark(t, primary.URL, "lost")
	v.pointAt(t, primary.URL)
	c.awaitInterruption("moving", "timeline 1 lacks some of the WAL")
	v.pointAt(t, startSource(t).URL)
	c.awaitInterruption("moving", "another cluster")
	c.refuses(1, "another cluster", "branch", "create", "moving/head")
	equal(t, "what is kept", marks(t, c.branchOf("moving/kept", "--at", c.following("moving").LSN.String())), "one two three four")

	// A copy of the source goes another way on the same timeline, with records of the same sizes.
	standby.Stop(t)
	twin := pgtest.Empty(t, standby.Settings...)
	must(t, os.CopyFS(twin.DataDir, os.DirFS(standby.DataDir)))
	must(t, os.Chmod(twin.DataDir, 0o700))
	standby.Start(t)
	twin.Start(t)
	v.pointAt(t, standby.URL)
	mark(t, standby.URL, "five")
	equal(t, "the head after all that", marks(t, c.branchOf("moving/head")), "one two three four five")
	mark(t, twin.URL, "evil")
	run(t, twin.URL, "CREATE TABLE more AS SELECT generate_series(1, 10000)")
	v.pointAt(t, twin.URL)
	c.awaitInterruption("moving", "is not what Varve holds")

	c.do("import", "later", "--from", replicatorURL(hostOf(t, standby.URL)))
	equal(t, "the import of timeline 2", marks(t, c.endpoint("later/main").URL), "one two three four five")

	// With the source gone, the slot is dropped when it comes back.
	v.pointAt(t, standby.URL)
	standby.Stop(t)
	c.refuses(1, "--force", "promote", "moving")
	equal(t, "the slot is reported", get[schemas.Tenant](c, "promote", "moving", "--force").Import.Error != "", true)
	mark(t, c.endpoint("moving/main").URL, "six")
	standby.Start(t)
	eventually(t, "the slot is dropped", func() bool { return slotsOn(t, standby.URL) == 0 && c.following("moving").Slot == "" })
}

func followingSurvivesRestartsUntilPromoted(t *testing.T, c *cluster) {
	source := startSource(t)
	v := newValve(t, source.URL)
	tenant := get[schemas.Tenant](c, "import", "live", "--from", replicatorURL(v.host), "--follow")
	c.refuses(1, "varve promote live", "endpoint", "start", "live/main")
	c.refuses(1, "varve promote live", "branch", "reset", "live/main", "--at", "1s")

	source.Stop(t)
	c.awaitInterruption("live", "source")
	source.Start(t)
	mark(t, source.URL, "restarted")
	crashWithinARecord(t, source, v)
	mark(t, source.URL, "crashed")
	awaitFollower(t, source.URL)

	members := get[schemas.Branch](c, "branch", "show", "live/main").Safekeepers
	slotWaitsForTheQuorum(t, c, source.URL, members[:2])
	for role, id := range map[schemas.Role]schemas.NodeID{
		schemas.RoleCompute: 1, schemas.RoleController: 1, schemas.RoleWorker: 1, schemas.RolePageserver: tenant.Partitions[0].Node,
	} {
		c.kill(role, id)
		mark(t, source.URL, string(role))
		if role != schemas.RoleCompute {
			awaitFollower(t, source.URL)
		}
		c.start(role, id)
		awaitFollower(t, source.URL)
	}
	spare := schemas.NodeID(1)
	for slices.Contains(members, spare) {
		spare++
	}
	c.do("migrate", "live/main", "--safekeepers", fmt.Sprintf("%d,%d,%d", members[1], members[2], spare))

	mark(t, source.URL, "last")
	c.do("promote", "live")
	equal(t, "slots after the cut-over", slotsOn(t, source.URL), 0)
	want := marks(t, source.URL)
	mark(t, source.URL, "late")
	mark(t, c.endpoint("live/main").URL, "own")
	equal(t, "main", marks(t, c.restart("live/main")), want+" own")
	c.refuses(1, "follows no source", "promote", "live")
}

// crashWithinARecord sends the follower the start of a record, whose rest the source then loses.
func crashWithinARecord(t *testing.T, source *pgtest.Server, v *valve) {
	run(t, source.URL, "SELECT pg_switch_wal()", "SELECT pg_logical_emit_message(true, 'flushed', '')")
	awaitFollower(t, source.URL)
	last := ask[string](t, source.URL, "SELECT pg_walfile_name(pg_current_wal_flush_lsn())")
	v.shutAfter(300 << 10)
	run(t, source.URL, "SELECT pg_logical_emit_message(true, 'long', repeat('x', 2 << 20))")
	v.awaitHeld(t)
	crashSource(t, source)
	segments, err := filepath.Glob(source.DataDir + "/pg_wal/0*")
	must(t, err)
	for _, segment := range segments {
		if filepath.Base(segment) > last {
			must(t, os.Remove(segment))
		}
	}
	v.cut()
	v.open()
	source.Start(t)
}

func slotWaitsForTheQuorum(t *testing.T, c *cluster, url string, majority []schemas.NodeID) {
	for _, id := range majority {
		c.kill(schemas.RoleSafekeeper, id)
	}
	mark(t, url, "quorum")
	lsn := ask[string](t, url, "SELECT pg_current_wal_flush_lsn()::text")
	eventually(t, "the WAL is sent", func() bool {
		return ask[bool](t, url, "SELECT bool_or(sent_lsn >= $1::pg_lsn) IS TRUE FROM pg_stat_replication", lsn)
	})
	eventually(t, "the lag shows", func() bool { lag := c.following("live").Lag; return lag != nil && *lag > 0 })
	since := ask[string](t, url, "SELECT now()::text")
	eventually(t, "the follower has reported again", func() bool {
		return ask[bool](t, url, "SELECT bool_or(reply_time > $1::timestamptz) IS TRUE FROM pg_stat_replication", since)
	})
	equal(t, "the slot holds the WAL", ask[bool](t, url, "SELECT restart_lsn < $1::pg_lsn FROM pg_replication_slots", lsn), true)
	for _, id := range majority {
		c.start(schemas.RoleSafekeeper, id)
	}
	awaitFollower(t, url)
}

// The limit that the import asks for keeps the slot from filling the source's disk.
func followerThatIsAwayTooLongStopsAndKeepsItsData(t *testing.T, c *cluster) {
	source := startSource(t, "max_slot_wal_keep_size=8MB")
	v := newValve(t, source.URL)
	equal(t, "warnings", len(get[schemas.Tenant](c, "import", "away", "--from", replicatorURL(v.host), "--follow").Import.Warnings), 0)
	mark(t, source.URL, "kept")
	awaitFollower(t, source.URL)

	v.pointAt(t, "")
	run(t, source.URL, "SELECT pg_logical_emit_message(true, 'long', repeat('x', 20 << 20))", "INSERT INTO marks VALUES ('missed')", "CHECKPOINT")
	v.pointAt(t, source.URL)
	c.awaitInterruption("away", "no longer has the WAL")
	equal(t, "whether status tells", strings.Contains(c.Try("status").Stdout, "tenant away does not follow"), true)
	c.refuses(1, "no longer has the WAL", "promote", "away")
	c.do("promote", "away", "--force")
	equal(t, "main", marks(t, c.endpoint("away/main").URL), "kept")
	equal(t, "slots", slotsOn(t, source.URL), 0)
}

func branchAtTheHeadWaitsForAFollowerThatLags(t *testing.T, c *cluster) {
	source := startSource(t)
	v := newValve(t, source.URL)
	c.do("import", "slow", "--from", replicatorURL(v.host), "--follow")
	v.shutAfter(0)
	run(t, source.URL, "SELECT pg_logical_emit_message(true, 'long', repeat('x', 200000))")
	mark(t, source.URL, "flushed")
	v.awaitHeld(t)

	served := v.served.Load()
	id := get[schemas.Started](c, "branch", "create", "slow/head", "--no-wait").ID
	eventually(t, "the source has been asked", func() bool { return v.served.Load() > served })
	equal(t, "the operation", get[schemas.Operation](c, "op", "show", string(id)).Status, schemas.StatusRunning)
	v.open()
	c.do("op", "wait", string(id))
	equal(t, "the branch", marks(t, c.endpoint("slow/head").URL), "flushed")
}
