package e2e

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/control"
)

func TestScenarioExport(t *testing.T) {
	c := shop(t)
	c.scenario("StartsWithPlainPgCtl", exportStartsWithPlainPgCtl)
	c.scenario("at/AnyLSN", exportAtAnyLSN)
	c.scenario("RefusalsLeaveNothing", exportRefusalsLeaveNothing)
	c.scenario("BrokenTimelineLeavesOthersGoing", brokenTimelineLeavesOthersGoing)
}

func exportStartsWithPlainPgCtl(t *testing.T, s scenario) {
	const tenOrigins = `DO $$ DECLARE origin text; BEGIN FOR i IN 1..10 LOOP origin := gen_random_uuid();
		PERFORM pg_replication_origin_create(origin); PERFORM pg_replication_origin_advance(origin, '0/1000'); END LOOP; END $$`
	run(t, s.url, tenOrigins)
	s.stopAndStart() // It makes room for more than a stock server has.
	run(t, s.url, tenOrigins,
		"CREATE TABLESPACE space LOCATION ''",
		"CREATE TABLE t (id serial PRIMARY KEY, body text) TABLESPACE space",
		"INSERT INTO t (body) SELECT repeat(md5(i::text), 20) FROM generate_series(1, 8000) i",
		"CREATE UNLOGGED TABLE scratch (n int PRIMARY KEY)", "INSERT INTO scratch VALUES (1)",
		"BEGIN; INSERT INTO t (body) VALUES ('prepared'); PREPARE TRANSACTION 'late'",
		"ALTER SYSTEM SET work_mem = '7MB'", "ALTER SYSTEM SET fsync = off", "ALTER SYSTEM SET wal_level = minimal",
		"ALTER SYSTEM SET synchronous_standby_names = 'absent'")
	want := dumpAll(t, s.url)

	// All that this caller has is the API's address and token.
	remote := harness.CLI{Bin: bin, Dir: t.TempDir(), Env: []string{"VARVE_API=" + s.status().API, "VARVE_TOKEN=" + string(s.settings().Token)}}
	dir := filepath.Join(openDir(t), "it's", "new")
	must(t, remote.Do("export", s.branch, "--to", dir))
	if state := tool(t, "pg_controldata", dir); !strings.Contains(state, "shut down\n") {
		t.Errorf("the export is not cleanly stopped:\n%s", state)
	}
	s.do("endpoint", "stop", s.branch)

	url := pgCtlStart(t, dir, s.url)
	requireSafeSettings(t, url)
	equal(t, "work_mem", setting(t, url, "work_mem"), "7MB")
	equal(t, "origins", ask[int](t, url, "SELECT count(*) FROM pg_replication_origin_status"), 20)
	requireDump(t, "of the export", url, want)
	run(t, url, "COMMIT PREPARED 'late'", "INSERT INTO t (body) VALUES ('new')", "INSERT INTO scratch VALUES (1)", "CHECKPOINT")
	equal(t, "rows", ask[int](t, url, "SELECT count(*) FROM t"), 8002)
	amcheck(t, url)
}

func exportAtAnyLSN(t *testing.T, s scenario) {
	run(t, s.url, "CREATE TABLE t AS SELECT 1 AS n")
	before := walEnd(t, s.url)
	inside := ask[string](t, s.url, "SELECT (pg_logical_emit_message(false, 'x', repeat('x', 40000)) - 20001)::text")
	run(t, s.url, "INSERT INTO t VALUES (2)")

	dir := openDir(t) // It exists, and is too open for PostgreSQL.
	got := get[schemas.Export](s.cluster, "export", s.branch, "--to", dir, "--at", inside)
	equal(t, "the LSN is rounded down to a record's end",
		ask[bool](t, s.url, "SELECT $1::pg_lsn >= $2::pg_lsn - 40 AND $1::pg_lsn < $3::pg_lsn", got.LSN.String(), before, inside), true)
	equal(t, "sum", ask[int](t, pgCtlStart(t, dir, s.url), "SELECT sum(n) FROM t"), 1)
}

func exportRefusalsLeaveNothing(t *testing.T, s scenario) {
	parent := t.TempDir()
	kept, dir := filepath.Join(parent, ".kept"), filepath.Join(parent, "new")
	must(t, os.WriteFile(kept, []byte("mine"), 0o600))
	s.refuses(1, "is not empty", "export", s.branch, "--to", parent)
	s.refuses(1, "not a directory", "export", s.branch, "--to", kept)
	s.refuses(1, "past its head", "export", s.branch, "--to", dir, "--at", "FF/0")
	s.refuses(1, "history starts", "export", s.branch, "--to", dir, "--at", "0/8")
	s.refuses(1, "nonsense", "export", s.branch, "--to", dir, "--at", "nonsense")
	s.refuses(1, "absent", "export", "shop/absent", "--to", dir)
	s.refuses(1, "no such user", "export", s.branch, "--to", dir, "--owner", "no such user")
	s.refuses(2, `"to"`, "export", s.branch)
	entries, err := os.ReadDir(parent)
	must(t, err)
	equal(t, "files", len(entries), 1)
}

// brokenTimelineLeavesOthersGoing writes the one record that a stock server can write and
// no pageserver can store: a message that a later release of Varve would have sealed.
func brokenTimelineLeavesOthersGoing(t *testing.T, s scenario) {
	run(t, s.url, "CREATE TABLE t AS SELECT 1 AS n")
	sibling, sound := s.fork("sibling"), walEnd(t, s.url)
	cluster, err := control.Parse(ask[[]byte](t, s.url, "SELECT pg_read_binary_file('global/pg_control')"))
	must(t, err)
	mac, message := hmac.New(sha256.New, cluster.Nonce[:]), []byte("VRVF\xff")
	mac.Write(message)
	run(t, s.url, fmt.Sprintf(`SELECT pg_logical_emit_message(true, 'varve', '\x%x'::bytea)`, mac.Sum(message)))

	var warning string
	eventually(t, "the timeline has stopped", func() bool {
		warning = get[schemas.Branch](s.cluster, "branch", "show", s.branch).Warning
		return strings.Contains(warning, "has stopped")
	})
	if !strings.Contains(warning, "LogicalMessage") || !strings.Contains(warning, " record at 0/") {
		t.Errorf("the warning lacks the record's type or LSN: %s", warning)
	}
	dir := filepath.Join(openDir(t), "export")
	s.refuses(1, "LogicalMessage", "export", s.branch, "--to", dir)

	run(t, sibling.url, "INSERT INTO t VALUES (2)")
	sibling.stopAndStart()
	equal(t, "the sibling's sum", ask[int](t, sibling.url, "SELECT sum(n) FROM t"), 3)
	equal(t, "the sum before the record", ask[int](t, s.fork("before", "--at", sound).url, "SELECT sum(n) FROM t"), 1)
	s.do("export", s.branch, "--to", dir, "--at", sound)
}
