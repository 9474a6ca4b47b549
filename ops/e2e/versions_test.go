package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres"
	"github.com/pgvarve/varve/services/postgres/sqlgen"
)

// shopOf names the tenant that has the test's version.
func shopOf(t *testing.T) string {
	if version := pgtest.Version(t); version != postgres.DefaultVersion {
		return fmt.Sprint("shop", version)
	}
	return "shop"
}

func TestScenarioOneClusterRunsEveryVersion(t *testing.T) {
	all := shop(t)
	on := func(t *testing.T) *cluster { return &cluster{CLI: all.CLI, t: t} }
	pgtest.OnLater(t, func(t *testing.T) {
		on(t).do("tenant", "create", shopOf(t), fmt.Sprint("--pg-version=", pgtest.Version(t)))
	})
	t.Run("SideBySide", func(t *testing.T) {
		pgtest.On(t, postgres.Versions(), func(t *testing.T) { serverAndPsqlHaveTheTenantsVersion(t, on(t)) })
		equal(t, "endpoints", len(get[[]schemas.Endpoint](all, "endpoint", "list")), len(postgres.Versions()))
		on(t).stopEndpoints()
	})
	t.Run("Each", func(t *testing.T) {
		pgtest.OnLater(t, func(t *testing.T) {
			c := on(t)
			for _, seed := range sqlgen.Seeds(t) {
				c.scenario(fmt.Sprint("Queries", seed), func(t *testing.T, s scenario) { queriesAgree(t, s, seed) })
			}
			c.scenario("Export", exportStartsWithPlainPgCtl)
			c.scenario("BaseBackup", baseBackupStartsWithPlainPgCtl)
			c.scenario("Statistics", statisticsSurviveACleanStop)
			c.scenario("Superuser", superuserCanBeRenamedOrLocked)
			c.scenario("Unlogged", unloggedTableIsEmpty)
			c.scenario("BulkLoad", bulkLoadIsReadBackCold)
			if pgtest.Version(t) >= 17 {
				c.scenario("NewSettings", newSettingsDoNotStopTheAgent)
			}
			if pgtest.Version(t) == 18 {
				c.scenario("Contrib", contribExtensionsSurvive)
				c.scenario("Subscription", subscriptionKeepsItsPlace)
			}
		})
	})
}

func serverAndPsqlHaveTheTenantsVersion(t *testing.T, c *cluster) {
	version := pgtest.Version(t)
	equal(t, "the tenant's version", get[schemas.Tenant](c, "tenant", "show", shopOf(t)).PGVersion, version)
	got := c.Try("psql", shopOf(t)+"/main", "--", "--no-psqlrc", "--command", `\echo :SERVER_VERSION_NAME|:VERSION_NAME`)
	server, client, _ := strings.Cut(got.Stdout, "|")
	if prefix := fmt.Sprint(version, "."); !strings.HasPrefix(server, prefix) || !strings.HasPrefix(client, prefix) {
		t.Errorf("the server is %q and psql %q: %s", server, client, got.Stderr)
	}
}

// bulkLoadIsReadBackCold extends a table by fallocate, as 16 and later do. They read it back
// in runs of blocks, and 18 by default from other processes.
func bulkLoadIsReadBackCold(t *testing.T, s scenario) {
	const (
		load   = "COPY t FROM PROGRAM 'seq 200000'"
		sums   = "SELECT (SELECT sum(n) FROM t) || ' ' || (SELECT count(*) FROM t WHERE n BETWEEN 1000 AND 50999)"
		onceTo = 200000 * 200001 / 2
	)
	run(t, s.url, "CREATE TABLE t (n bigint)", load, "CREATE INDEX ON t (n)")
	if pgtest.Version(t) >= 18 {
		equal(t, "io_method", setting(t, s.url, "io_method"), "worker")
		equal(t, "data_checksums", setting(t, s.url, "data_checksums"), "on")
	}
	s.crash()
	equal(t, "sums", ask[string](t, s.url, sums), fmt.Sprint(onceTo, 50000))
	run(t, s.url, "DELETE FROM t WHERE n > 100000", "VACUUM t", "DELETE FROM t", load, load)
	s.stopAndStart()
	equal(t, "sums after a truncation", ask[string](t, s.url, sums), fmt.Sprint(2*onceTo, 100000))
	amcheck(t, s.url)
}

// newSettingsDoNotStopTheAgent uses what 17 and 18 added, against the agent's own session and slot.
func newSettingsDoNotStopTheAgent(t *testing.T, s scenario) {
	run(t, s.url, "ALTER SYSTEM SET summarize_wal = on",
		`CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql
			AS $$ BEGIN IF inet_client_addr() IS NULL THEN RAISE 'only over TCP'; END IF; END $$`,
		"CREATE EVENT TRIGGER refuse ON login EXECUTE FUNCTION refuse()", "ALTER DATABASE template1 ALLOW_CONNECTIONS false")
	if pgtest.Version(t) >= 18 {
		run(t, s.url, "ALTER SYSTEM SET idle_replication_slot_timeout = 1")
	}
	run(t, s.url, "ALTER SYSTEM SET work_mem = '7MB'")
	child := s.fork("child")
	equal(t, "work_mem", setting(t, child.url, "work_mem"), "7MB")
	if pgtest.Version(t) >= 18 {
		equal(t, "idle_replication_slot_timeout", setting(t, child.url, "idle_replication_slot_timeout"), "0")
	}
	run(t, child.url, "CREATE TABLE t AS SELECT 1", "CHECKPOINT")
	eventually(t, "the WAL is summarized", func() bool { return ask[int](t, child.url, "SELECT count(*) FROM pg_available_wal_summaries()") > 0 })
}
