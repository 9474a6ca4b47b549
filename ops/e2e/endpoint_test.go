package e2e

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/services/postgres/carried"
)

func TestScenarioEndpointKeepsWhatWALOmits(t *testing.T) {
	c := shop(t)
	c.scenario("SettingsSurviveABranchACrashAndARestart", settingsSurvive)
	c.scenario("WrongSettingLocksNobodyOut", wrongSettingLocksNobodyOut)
	c.scenario("StatisticsSurviveACleanStop", statisticsSurviveACleanStop)
	c.scenario("FreeSpaceIsUsedAgain", freeSpaceIsUsedAgain)
	c.scenario("SuperuserCanBeRenamedOrLocked", superuserCanBeRenamedOrLocked)
	c.scenario("BaseBackupStartsWithPlainPgCtl", baseBackupStartsWithPlainPgCtl)
}

func settingsSurvive(t *testing.T, s scenario) {
	run(t, s.url, "CREATE ROLE guest")
	before := walEnd(t, s.url)
	run(t, s.url, "ALTER SYSTEM SET work_mem = '7MB'", "ALTER SYSTEM SET application_name = 'it''s a \\ # name'")
	child := s.fork("child")
	equal(t, "in a branch", setting(t, child.url, "application_name"), `it's a \ # name`)
	equal(t, "in an earlier branch", setting(t, s.fork("earlier", "--at", before).url, "work_mem"), "4MB")

	run(t, s.url, "ALTER SYSTEM SET max_connections = 42", "ALTER SYSTEM SET wal_level = minimal")
	s.crash()
	equal(t, "after a crash", setting(t, s.url, "max_connections"), "42")
	equal(t, "wal_level", setting(t, s.url, "wal_level"), "replica")

	// A user's message in the agent's format, but for the key, changes nothing.
	unsealed := carried.Seal([32]byte{}, carried.Files{carried.Settings: []byte("work_mem = '9MB'\n")})
	run(t, child.url, "SET ROLE guest", fmt.Sprintf(`SELECT pg_logical_emit_message(true, '%s', '\x%x'::bytea)`, carried.Prefix, unsealed))
	child.stopAndStart()
	equal(t, "after a user's message", setting(t, child.url, "work_mem"), "7MB")
	equal(t, "the parent's later setting in the child", setting(t, child.url, "max_connections"), "100")

	run(t, s.url, "ALTER SYSTEM RESET ALL")
	s.stopAndStart()
	equal(t, "after a reset", setting(t, s.url, "work_mem"), "4MB")
}

func wrongSettingLocksNobodyOut(t *testing.T, s scenario) {
	run(t, s.url, "CREATE TABLE t AS SELECT 1 AS n", "ALTER SYSTEM SET work_mem = '7MB'", "ALTER SYSTEM SET shared_preload_libraries = 'misspelt'")
	s.stopAndStart()
	if notice := s.endpoint(s.branch).Notice; !strings.Contains(notice, "ALTER SYSTEM") || !strings.Contains(notice, "misspelt") {
		t.Errorf("the notice is %q", notice)
	}
	equal(t, "the data", ask[int](t, s.url, "SELECT n FROM t"), 1)

	run(t, s.url, "ALTER SYSTEM SET shared_preload_libraries = 'auto_explain'", "ALTER SYSTEM SET session_preload_libraries = 'misspelt'")
	s.stopAndStart()
	mended := s.url + "?session_preload_libraries="
	equal(t, "the mended setting", setting(t, mended, "shared_preload_libraries"), "auto_explain")
	equal(t, "another setting", setting(t, mended, "work_mem"), "7MB")
}

func statisticsSurviveACleanStop(t *testing.T, s scenario) {
	const (
		inserted = "SELECT n_tup_ins FROM pg_stat_user_tables WHERE relname = 't'"
		flush    = "SELECT pg_stat_force_next_flush()"
	)
	run(t, s.url, "ALTER SYSTEM SET shared_preload_libraries = 'pg_stat_statements'", "ALTER SYSTEM SET autovacuum = off",
		"CREATE EXTENSION pg_stat_statements", "CREATE TABLE t (n int) WITH (autovacuum_enabled = off)",
		"INSERT INTO t SELECT generate_series(1, 100)", "DELETE FROM t WHERE n <= 30", flush)
	s.stopAndStart()
	// Neither 30 dead rows, nor the next 30 alone, reach autovacuum's threshold.
	run(t, s.url, "DELETE FROM t WHERE n <= 60", flush, "ALTER TABLE t RESET (autovacuum_enabled)",
		"ALTER SYSTEM RESET autovacuum", "ALTER SYSTEM SET autovacuum_naptime = 1")
	s.do("endpoint", "stop", s.branch)
	child := s.fork("child")
	equal(t, "inserts in a branch of the stopped endpoint", ask[int](t, child.url, inserted), 100)
	equal(t, "statements", ask[int](t, child.url, "SELECT sum(calls) FROM pg_stat_statements WHERE query LIKE 'DELETE FROM t %'"), 1)
	eventually(t, "autovacuum has run", func() bool {
		return ask[int](t, child.url, "SELECT autovacuum_count FROM pg_stat_user_tables WHERE relname = 't'") > 0
	})
	child.crash()
	equal(t, "inserts after a crash", ask[int](t, child.url, inserted), 0)
}

func freeSpaceIsUsedAgain(t *testing.T, s scenario) {
	const size = "SELECT pg_relation_size('t') / 8192"
	run(t, s.url, "CREATE TABLE t (n int, body text) WITH (autovacuum_enabled = off)",
		"INSERT INTO t SELECT i, repeat('x', 200) FROM generate_series(1, 10000) i", "DELETE FROM t WHERE n % 2 = 0", "VACUUM t")
	pages := ask[int](t, s.url, size)
	s.stopAndStart()
	s.crash()
	run(t, s.url, "INSERT INTO t SELECT i, repeat('y', 200) FROM generate_series(1, 4000) i")
	equal(t, "pages", ask[int](t, s.url, size), pages)
}

func superuserCanBeRenamedOrLocked(t *testing.T, s scenario) {
	asAdmin := func() string {
		return changeURL(t, s.url, func(u *url.URL) { u.User = url.UserPassword("admin", "secret") })
	}
	run(t, s.url, "CREATE ROLE admin SUPERUSER LOGIN PASSWORD 'secret'")
	run(t, asAdmin(), "ALTER ROLE postgres RENAME TO founder", "ALTER ROLE founder NOLOGIN", "VACUUM FULL pg_authid")
	s.stopAndStart()
	run(t, asAdmin(), "CREATE TABLE t AS SELECT 1 AS n", "ALTER SYSTEM SET work_mem = '7MB'")
	s = s.fork("child")
	equal(t, "a commit", ask[int](t, asAdmin(), "SELECT n FROM t"), 1)
	equal(t, "a setting", setting(t, asAdmin(), "work_mem"), "7MB")
}

func baseBackupStartsWithPlainPgCtl(t *testing.T, s scenario) {
	run(t, s.url, "CREATE TABLESPACE space LOCATION ''", "CREATE TABLE t TABLESPACE space AS SELECT generate_series(1, 1000) AS n")
	s.stopAndStart()
	want, parent := dumpAll(t, s.url), openDir(t)
	dir := filepath.Join(parent, "backup")
	tool(t, "pg_basebackup", "--dbname", s.url, "--pgdata", dir, "--checkpoint=fast", "--no-sync")
	if os.Geteuid() == 0 {
		const nobody = 65534
		must(t, filepath.Walk(dir, func(path string, _ os.FileInfo, _ error) error { return os.Lchown(path, nobody, nobody) }))
	}
	backup := pgCtlStart(t, dir, s.url)
	requireSafeSettings(t, backup)
	requireDump(t, "of the backup", backup, want)
	s.stopAndStart()
	requireDump(t, "after the backup", s.url, want)
}
