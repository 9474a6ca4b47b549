package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/sqlgen"
)

func TestRestartFromStorageChangesNothing(t *testing.T) {
	c := shop(t)
	for _, seed := range sqlgen.Seeds(t) {
		c.scenario(fmt.Sprint("Queries", seed), func(t *testing.T, s scenario) { queriesAgree(t, s, seed) })
	}
}

func TestScenarioFeaturesSurviveARestart(t *testing.T) {
	c := shop(t)
	c.scenario("ContribExtensions", contribExtensionsSurvive)
	c.scenario("PreparedTransaction", preparedTransactionSurvives)
	c.scenario("UnloggedTableIsEmpty", unloggedTableIsEmpty)
	c.scenario("SequenceValueIsNotIssuedAgain", sequenceValueIsNotIssuedAgain)
	c.scenario("BranchesShareNoTablespace", branchesShareNoTablespace)
	c.scenario("SubscriptionKeepsItsPlace", subscriptionKeepsItsPlace)
}

func queriesAgree(t *testing.T, s scenario, seed uint64) {
	equal(t, "full_page_writes", setting(t, s.url, "full_page_writes"), "off")
	// The second round writes on pages that redo has built.
	for round, restart := range []func(){s.crash, s.stopAndStart} {
		sqlgen.Run(t, s.url, seed+uint64(round)<<32, 40)
		want := dumpAll(t, s.url)
		restart()
		requireDump(t, "after a restart", s.url, want)
		sqlgen.CheckIndexes(t, s.url)
		tool(t, "pg_amcheck", "--install-missing", "--heapallindexed", "--parent-check", "--rootdescend", "--schema=sqlgen", s.url)
	}
	amcheck(t, s.url)
}

func contribExtensionsSurvive(t *testing.T, s scenario) {
	// Other packages may have put extensions beside those of contrib.
	contrib := `amcheck autoinc bloom btree_gin btree_gist citext cube dblink dict_int dict_xsyn earthdistance
		file_fdw fuzzystrmatch hstore insert_username intagg intarray isn lo ltree moddatetime pageinspect
		pg_buffercache pg_freespacemap pg_prewarm pg_stat_statements pg_surgery pg_trgm pg_visibility pg_walinspect pgcrypto
		pgrowlocks pgstattuple postgres_fdw refint seg sslinfo tablefunc tcn tsm_system_rows tsm_system_time unaccent uuid-ossp xml2`
	if pgtest.Version(t) < 17 {
		contrib += " adminpack old_snapshot"
	}
	indexes := []struct{ method, value, class, query string }{
		{"bloom", "i % 100", "", "= 7"},
		{"gin", "i % 100", "", "= 7"},
		{"gist", "i % 100", "", "= 7"},
		{"btree", "('Word' || i % 100)::citext", "", "= 'WORD7'"},
		{"gist", "cube(i % 100, i % 100 + 2)", "", "@> cube(7)"},
		{"gin", "hstore('k' || i % 100, 'v')", "", "? 'k7'"},
		{"gist", "ARRAY[i % 100, i % 7]", "gist__intbig_ops", "@> '{7}'"},
		{"gist", "text2ltree('top.n' || i % 100)", "", "<@ 'top.n7'"},
		{"gin", "left(md5(i::text), 10)", "gin_trgm_ops", "LIKE '%abc%'"},
		{"gist", "(i % 100 || '..200')::seg", "", "@> '7'"},
	}
	run(t, s.url, fmt.Sprintf(`DO $$ DECLARE name text; BEGIN FOREACH name IN ARRAY regexp_split_to_array('%s', '\s+')
		LOOP EXECUTE format('CREATE EXTENSION %%I', name); END LOOP; END $$`, contrib))
	for n, index := range indexes {
		rows := fmt.Sprintf("SELECT %s AS v FROM generate_series(1, 1500) i", index.value)
		run(t, s.url, fmt.Sprintf("CREATE TABLE t%d AS %s; CREATE INDEX ON t%[1]d USING %[3]s (v %s); INSERT INTO t%[1]d %s; DELETE FROM t%[1]d WHERE ctid < '(2,0)'",
			n, rows, index.method, index.class), fmt.Sprint("VACUUM t", n))
	}
	want, child := dumpAll(t, s.url), s.fork("child")
	s.stopAndStart()
	for what, url := range map[string]string{"in a branch": child.url, "after a restart": s.url} {
		requireDump(t, what, url, want)
		for n, index := range indexes {
			query := fmt.Sprintf("SELECT count(*) FROM t%d WHERE v %s", n, index.query)
			byIndex := ask[int](t, url+"?enable_seqscan=off&jit=off", query)
			if byHeap := ask[int](t, url+"?enable_indexscan=off&enable_bitmapscan=off", query); byIndex != byHeap || byHeap == 0 {
				t.Errorf("%s, %s: the index finds %d rows, and the table %d", what, query, byIndex, byHeap)
			}
		}
	}
}

func preparedTransactionSurvives(t *testing.T, s scenario) {
	const state = "SELECT concat_ws(' ', (SELECT sum(n) FROM t), to_regclass('dropped'), to_regclass('made'))"
	// Its record holds invalidations, and statistics to drop whichever way it ends.
	run(t, s.url, "CREATE TABLE t AS SELECT 1 AS n", "CREATE TABLE dropped AS SELECT 1",
		"BEGIN", "DROP TABLE dropped", "CREATE TABLE made AS SELECT 1", "SAVEPOINT s", "INSERT INTO t VALUES (2)", "PREPARE TRANSACTION 'late'")
	child := s.fork("child")
	s.stopAndStart()
	equal(t, "while prepared", ask[string](t, s.url, state), "1 dropped")
	run(t, s.url, "COMMIT PREPARED 'late'")
	run(t, child.url, "ROLLBACK PREPARED 'late'")
	s.crash()
	child.stopAndStart()
	equal(t, "committed", ask[string](t, s.url, state), "3 made")
	equal(t, "rolled back", ask[string](t, child.url, state), "1 dropped")
	equal(t, "still prepared", ask[int](t, s.url, "SELECT count(*) FROM pg_prepared_xacts"), 0)
}

func unloggedTableIsEmpty(t *testing.T, s scenario) {
	const fill = "INSERT INTO t (n, area, tags) SELECT i, point(i, i), ARRAY[i] FROM generate_series(1, 500) i"
	run(t, s.url, "CREATE UNLOGGED TABLE t (id serial PRIMARY KEY, n int, area point, tags int[], body text)",
		"CREATE INDEX ON t USING hash (n)", "CREATE INDEX ON t USING brin (n)", "CREATE INDEX ON t USING gin (tags)",
		"CREATE INDEX ON t USING gist (area)", "CREATE INDEX ON t USING spgist (area)", fill, "VACUUM t")
	for _, restart := range []func(){s.stopAndStart, s.crash} {
		restart()
		equal(t, "rows", ask[int](t, s.url, "SELECT count(*) FROM t"), 0)
		run(t, s.url, fill)
		for _, condition := range []string{"id = 7", "n = 7", "n BETWEEN 7 AND 7", "tags @> '{7}'", "area ~= point(7, 7)"} {
			equal(t, condition, ask[int](t, s.url+"?enable_seqscan=off", "SELECT count(*) FROM t WHERE "+condition), 1)
		}
	}
	run(t, s.url, "ALTER TABLE t SET LOGGED")
	s.stopAndStart()
	equal(t, "rows once logged", ask[int](t, s.url, "SELECT count(*) FROM t"), 500)
}

func sequenceValueIsNotIssuedAgain(t *testing.T, s scenario) {
	const insert = "INSERT INTO t SELECT FROM generate_series(1, 45)"
	run(t, s.url, "CREATE TABLE t (id serial UNIQUE, cached int GENERATED ALWAYS AS IDENTITY (CACHE 20) UNIQUE)", insert)
	s.crash()
	run(t, s.url, insert, "CHECKPOINT", insert)
	run(t, s.fork("child").url, insert)
	s.stopAndStart()
	run(t, s.url, insert)
	equal(t, "values", ask[int](t, s.url, "SELECT count(DISTINCT id) FROM t"), 180)
}

func branchesShareNoTablespace(t *testing.T, s scenario) {
	const sum = "SELECT sum(n) FROM t"
	location := openDir(t)
	uid, gid := ownerOf(t, fmt.Sprint("/proc/", s.endpoint(s.branch).PID))
	must(t, os.Chown(location, uid, gid))
	run(t, s.url, "CREATE TABLESPACE space LOCATION '"+location+"'", "CREATE TABLE t TABLESPACE space AS SELECT 1 AS n", "CREATE DATABASE moved TABLESPACE space")
	child := s.fork("child")
	run(t, child.url, "INSERT INTO t VALUES (10)", "CHECKPOINT")
	run(t, s.url, "INSERT INTO t VALUES (100)", "CHECKPOINT")
	equal(t, "the child's sum", ask[int](t, child.url, sum), 11)
	run(t, child.url, "DROP TABLE t", "DROP DATABASE moved", "DROP TABLESPACE space")
	file := ask[string](t, s.url, "SELECT substring(pg_relation_filepath('t') FROM 'PG_.*')")
	_, err := os.Stat(filepath.Join(location, file))
	must(t, err)

	// The folder was only ever a cache.
	s.do("endpoint", "stop", s.branch)
	must(t, os.RemoveAll(location))
	s.stopAndStart()
	equal(t, "the parent's sum", ask[int](t, s.url, sum), 101)
	child.stopAndStart()
	equal(t, "the child's tablespaces", ask[int](t, child.url, "SELECT count(*) FROM pg_ls_dir('pg_tblspc')"), 0)
}

// subscriptionKeepsItsPlace has one branch publish, and another subscribe.
func subscriptionKeepsItsPlace(t *testing.T, s scenario) {
	run(t, s.url, "CREATE TABLE t (n int)", "ALTER SYSTEM SET wal_level = logical", "ALTER SYSTEM SET wal_retrieve_retry_interval = '50ms'")
	publisher := s.fork("publisher")
	run(t, publisher.url, "CREATE PUBLICATION everything FOR ALL TABLES", "INSERT INTO t VALUES (1)")
	run(t, s.url, "CREATE SUBSCRIPTION copy CONNECTION '"+publisher.url+"' PUBLICATION everything WITH (synchronous_commit = on)")
	await := func(want int) {
		eventually(t, "the subscriber has every row", func() bool {
			return ask[bool](t, s.url, "SELECT coalesce(max(n), 0) = $1 AND (SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel) FROM t", want)
		})
		equal(t, "rows", ask[int](t, s.url, "SELECT count(*) FROM t"), want)
	}
	await(1)
	run(t, publisher.url, "INSERT INTO t VALUES (2)")
	await(2)
	const progress = "SELECT max(remote_lsn)::text FROM pg_replication_origin_status"
	before := ask[string](t, s.url, progress)
	s.crash()
	equal(t, "the origin's progress", ask[string](t, s.url, progress), before)
	run(t, publisher.url, "INSERT INTO t VALUES (3)")
	await(3)

	// A row that the subscriber's quorum lacks is not acknowledged, and so is sent again.
	var thaws []func()
	members := get[schemas.Branch](s.cluster, "branch", "show", s.branch).Safekeepers
	for _, id := range members {
		thaws = append(thaws, s.freeze(s.process(schemas.RoleSafekeeper, id).PID))
	}
	run(t, publisher.url, "SET synchronous_commit = local", "INSERT INTO t VALUES (4)")
	end := walEnd(t, publisher.url)
	eventually(t, "the subscriber's commit waits", func() bool { return waitingCommits(t, s.url) > 0 })
	confirmed := ask[bool](t, publisher.url, "SELECT confirmed_flush_lsn >= $1::pg_lsn FROM pg_replication_slots WHERE slot_name = 'copy'", end)
	for _, thaw := range thaws {
		thaw()
	}
	equal(t, "acknowledged without a quorum", confirmed, false)
	s.crash()
	run(t, publisher.url, "INSERT INTO t VALUES (5)")
	await(5)
	run(t, s.url, "DROP SUBSCRIPTION copy")
}
