package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres"
)

// Each case has its own source and tenant, so one that fails does not spoil the next.
func TestScenarioImport(t *testing.T) {
	c := newCluster(t)
	c.up()
	on := func(test func(*testing.T, *cluster)) func(*testing.T) {
		return func(t *testing.T) {
			own := &cluster{CLI: c.CLI, t: t}
			defer own.stopEndpoints()
			test(t, own)
		}
	}
	pgtest.On(t, postgres.Versions(), on(branchesEqualTheSourceUnderLoad))
	t.Run("halfway", on(backupSurvivesChangesAndFaultsHalfWay))
	t.Run("production", on(branchOfProductionIsNotProduction))
	t.Run("folders", on(foldersAreImported))
	t.Run("failover", on(followsOnlyAHistoryThatIncludesItsOwn))
	t.Run("restarts", on(followingSurvivesRestartsUntilPromoted))
	t.Run("head", on(branchAtTheHeadWaitsForAFollowerThatLags))
	t.Run("limit", on(followerThatIsAwayTooLongStopsAndKeepsItsData))
	t.Run("secrets", on(passwordIsInNoHistoryOrLog))
}

func branchesEqualTheSourceUnderLoad(t *testing.T, c *cluster) {
	source, tenant := startSource(t), fmt.Sprint("load", pgtest.Version(t))
	tool(t, "pgbench", "--initialize", "--quiet", "--init-steps=dtGp", source.URL)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	load := exec.CommandContext(ctx, source.Install.Program("pgbench"), "--no-vacuum", "--client=2", "--rate=100", "--time=3600", source.URL)
	must(t, load.Start())
	eventually(t, "pgbench writes", func() bool { return ask[int](t, source.URL, "SELECT count(*) FROM pgbench_history") > 0 })

	partitions := fmt.Sprint(1 + pgtest.Version(t)%2)
	imported := get[schemas.Tenant](c, "import", tenant, "--from", replicatorURL(hostOf(t, source.URL)), "--follow", "--partitions", partitions)
	equal(t, "the version", imported.PGVersion, pgtest.Version(t))
	equal(t, "the state", imported.Import.State, schemas.FollowFollowing)
	equal(t, "whether the lag is shown", imported.Import.Lag != nil, true)

	mark(t, source.URL, "before")
	busy := c.branchOf(tenant + "/busy")
	stop()
	_ = load.Wait() // It was killed.
	equal(t, "the marks at the head", marks(t, busy), "before")
	equal(t, "whether the books balance", ask[bool](t, busy, "SELECT (SELECT sum(abalance) FROM pgbench_accounts) = (SELECT sum(delta) FROM pgbench_history)"), true)
	amcheck(t, busy)

	eventually(t, "pgbench's sessions have ended", func() bool {
		return ask[int](t, source.URL, "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'") == 0
	})
	want, lsn := plainDump(t, source.URL), ask[string](t, source.URL, "SELECT pg_current_wal_flush_lsn()::text")
	mark(t, source.URL, "after")
	sameDump(t, "at "+lsn, plainDump(t, c.branchOf(tenant+"/then", "--at", lsn)), want)

	c.do("tenant", "delete", tenant)
	equal(t, "slots after the deletion", slotsOn(t, source.URL), 0)
}

// inEach runs a statement for each of several tables, so that the backup has passed some and not others.
func inEach(statement string) (all []string) {
	for i := range 4 {
		all = append(all, strings.ReplaceAll(statement, "#", fmt.Sprint(i)))
	}
	return all
}

func backupSurvivesChangesAndFaultsHalfWay(t *testing.T, c *cluster) {
	source := startSource(t, "max_prepared_transactions=5")
	for _, kind := range []string{"grown", "shrunk", "emptied", "dropped"} {
		run(t, source.URL, inEach("CREATE TABLE "+kind+"# WITH (fillfactor = 10) AS SELECT n, repeat('x', 300) pad FROM generate_series(1, 600) n")...)
	}
	run(t, source.URL, "CREATE INDEX ON grown0 (n)", "VACUUM", "BEGIN; INSERT INTO marks VALUES ('early'); PREPARE TRANSACTION 'early'")
	v := newValve(t, source.URL)
	begin := func(bytes int64) schemas.OperationID {
		v.shutAfter(bytes)
		id := get[schemas.Started](c, "import", "halfway", "--from", replicatorURL(v.host), "--no-wait").ID
		v.awaitHeld(t)
		return id
	}

	cancelled := begin(1 << 20)
	equal(t, "slots during the copy", slotsOn(t, source.URL), 1)
	c.do("op", "cancel", string(cancelled))
	equal(t, "slots after a cancel", slotsOn(t, source.URL), 0)
	c.refuses(1, "there is no tenant", "tenant", "show", "halfway")

	id := begin(1 << 20)
	for _, args := range [][]string{{"branch", "create", "halfway/early"}, {"endpoint", "start", "halfway/main"}, {"export", "halfway/main", "--to", t.TempDir()}} {
		c.refuses(1, "varve op", args...)
	}
	// The copy begins again, and comes further.
	v.cut()
	v.shutAfter(30 << 20)
	v.awaitHeld(t)
	c.kill(schemas.RoleWorker, 1)
	for _, statement := range []string{
		"INSERT INTO grown# SELECT * FROM grown#", "UPDATE grown# SET n = -n WHERE n % 7 = 0", "DELETE FROM shrunk# WHERE n > 100", "VACUUM shrunk#",
		"TRUNCATE emptied#", "INSERT INTO emptied# VALUES (#)", "DROP TABLE dropped#", "CREATE TABLE made# AS SELECT * FROM shrunk#",
	} {
		run(t, source.URL, inEach(statement)...)
	}
	run(t, source.URL, "BEGIN; SELECT FROM grown0 WHERE n = 1 FOR SHARE; PREPARE TRANSACTION 'late'", "SELECT FROM grown0 WHERE n = 1 FOR SHARE",
		"VACUUM FULL pg_database", "CHECKPOINT", "COMMIT PREPARED 'early'")
	want := plainDump(t, source.URL)
	v.open()
	c.start(schemas.RoleWorker, 1)
	c.do("op", "wait", string(id))
	equal(t, "slots after an import that does not follow", slotsOn(t, source.URL), 0)

	start := get[schemas.Branch](c, "branch", "show", "halfway/main").StartLSN
	c.refuses(1, "history starts at", "branch", "create", "halfway/torn", "--at", (start + 1000).String())
	main := c.endpoint("halfway/main").URL
	equal(t, "the prepared transactions", ask[string](t, main, "SELECT string_agg(gid, ' ') FROM pg_prepared_xacts"), "late")
	run(t, main, "COMMIT PREPARED 'late'")
	sameDump(t, "of main", plainDump(t, main), want)
	amcheck(t, main)
}

func branchOfProductionIsNotProduction(t *testing.T, c *cluster) {
	source, archive, space := newSource(t, "--wal-segsize=64", "--data-checksums"), openDir(t), openDir(t)
	uid, gid := source.Home.Owner()
	must(t, os.Chown(space, uid, gid))
	must(t, os.Chmod(archive, 0o777))
	for _, file := range []string{"postgresql.conf", "pg_hba.conf"} { // As Debian has them.
		must(t, os.Rename(filepath.Join(source.DataDir, file), source.Home.Path(file)))
	}
	must(t, source.Home.Chown())
	command := "touch '" + archive + "/%f'"
	source.Settings = append(source.Settings, "config_file="+source.Home.Inside("postgresql.conf"), "hba_file="+source.Home.Inside("pg_hba.conf"), "wal_init_zero=off",
		"archive_mode=on", "archive_command="+command, "shared_preload_libraries=pg_prewarm", "max_connections=123", "timezone=Asia/Tokyo")
	source.Start(t)
	run(t, source.URL, "CREATE ROLE boss LOGIN SUPERUSER PASSWORD 'boss'", "CREATE DATABASE shop", "CREATE DATABASE old", "CREATE TABLESPACE far LOCATION '"+space+"'",
		"UPDATE pg_database SET datcollversion = '1.0' WHERE datname = 'old'",
		"SET password_encryption = md5; CREATE ROLE ancient LOGIN PASSWORD 'ancient'; ALTER ROLE ancient SET synchronous_commit = off")
	as := func(like, role string) string {
		return changeURL(t, like, func(u *url.URL) { u.User, u.Path = url.UserPassword(role, role), "/shop" })
	}
	boss := as(source.URL, "boss")
	run(t, boss, "DROP DATABASE postgres WITH (FORCE)", "ALTER ROLE postgres RENAME TO founder", "CREATE TABLE marks (mark text) TABLESPACE far",
		"INSERT INTO marks VALUES ('far')",
		"CREATE SUBSCRIPTION feed CONNECTION 'host=/nonexistent' PUBLICATION feed WITH (connect = false)", "ALTER SUBSCRIPTION feed ENABLE")

	warnings := strings.Join(get[schemas.Tenant](c, "import", "prod", "--from", boss).Import.Warnings, "\n")
	for _, words := range []string{"max_slot_wal_keep_size", `"ancient" has synchronous_commit=off`, `"old" has collation version 1.0`, "subscriptions", "preloads pg_prewarm"} {
		equal(t, "a warning with "+words+" among\n"+warnings, strings.Contains(warnings, words), true)
	}
	const acts = `SELECT concat_ws(' ', current_setting('max_logical_replication_workers'), current_setting('archive_mode'),
		current_setting('shared_preload_libraries'), nullif(current_setting('archive_command'), '(disabled)'))`
	dev := c.branchOf("prod/dev")
	equal(t, "what a branch does", ask[string](t, dev, acts), "0 off ")
	equal(t, "what it has taken over", setting(t, dev, "max_connections")+" "+setting(t, dev, "timezone"), "123 Asia/Tokyo")
	equal(t, "the table in the tablespace", marks(t, dev), "far")
	equal(t, "the tablespace", strings.HasPrefix(ask[string](t, dev, "SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname = 'far'"), "pg_tblspc/"), true)
	for _, role := range []string{"boss", "ancient"} {
		equal(t, "the role", ask[string](t, as(dev, role), "SELECT session_user"), role)
	}
	const passwords = "SELECT string_agg(rolname || rolpassword, ' ' ORDER BY oid) FROM pg_authid WHERE rolname NOT LIKE 'varve%'"
	equal(t, "the passwords", ask[string](t, dev, passwords), ask[string](t, boss, passwords))

	c.do("tenant", "set", "prod", "source_subscriptions=main", "source_libraries=main", "source_archiving=main")
	equal(t, "what main does when asked", ask[string](t, c.endpoint("prod/main").URL, acts), "4 on pg_prewarm "+command)
	equal(t, "what a branch does then", ask[string](t, c.restart("prod/dev"), acts), "0 off ")
}

func foldersAreImported(t *testing.T, c *cluster) {
	source := startSource(t)
	run(t, source.URL, "CREATE TABLE wide WITH (fillfactor = 10) AS SELECT n, repeat('x', 300) pad FROM generate_series(1, 900) n")
	mark(t, source.URL, "old")
	c.refuses(1, "is running", "import", "running", "--from", source.DataDir)

	// A page is torn that changes during the backup.
	v := newValve(t, source.URL)
	v.shutAfter(1 << 20)
	backup := pgtest.Empty(t)
	copying := exec.CommandContext(t.Context(), source.Install.Program("pg_basebackup"), "--dbname", replicatorURL(v.host), "--pgdata", backup.DataDir, "--checkpoint=fast", "--no-sync")
	must(t, copying.Start())
	v.awaitHeld(t)
	mark(t, source.URL, "new")
	v.open()
	must(t, copying.Wait())
	file, err := os.OpenFile(filepath.Join(backup.DataDir, ask[string](t, source.URL, "SELECT pg_relation_filepath('marks')")), os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt(bytes.Repeat([]byte{0xEE}, schemas.PageSize/2), schemas.PageSize/2)
	must(t, err)
	must(t, file.Close())
	want := plainDump(t, source.URL)

	c.refuses(2, "only a server can be followed", "import", "backup", "--from", backup.DataDir, "--follow")
	c.do("import", "backup", "--from", backup.DataDir, "--partitions=2")
	sameDump(t, "of the backup", plainDump(t, c.endpoint("backup/main").URL), want)
	must(t, os.RemoveAll(backup.DataDir+"/pg_wal"))
	c.refuses(1, "--wal-method=stream", "import", "short", "--from", backup.DataDir)

	source.Stop(t)
	c.do("import", "stopped", "--from", source.DataDir)
	sameDump(t, "of the stopped server", plainDump(t, c.endpoint("stopped/main").URL), want)
}

func passwordIsInNoHistoryOrLog(t *testing.T, c *cluster) {
	source := startSource(t)
	v := newValve(t, source.URL)
	c.refuses(1, "give the role's password", "import", "secret", "--from", strings.Replace(replicatorURL(v.host), "@", "-not@", 1))
	v.shutAfter(1 << 20)
	command := c.Command(t.Context(), "import", "secret", "--from", replicatorURL(v.host))
	must(t, command.Start())
	v.awaitHeld(t)
	args, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", command.Process.Pid))
	must(t, err)
	equal(t, "the password is in "+string(args), bytes.Contains(args, []byte(sourcePassword)), false)
	v.open()
	must(t, command.Wait())

	var inHistory bool
	must(t, filepath.WalkDir(c.Dir, func(path string, entry fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, c.Dir+"/")
		if err != nil || !entry.Type().IsRegular() || !strings.HasPrefix(name, "logs") && !strings.HasPrefix(name, "temporal") {
			return nil //nolint:nilerr // Other folders change meanwhile.
		}
		content, err := os.ReadFile(path)
		equal(t, "the password is in "+name, bytes.Contains(content, []byte(sourcePassword)), false)
		inHistory = inHistory || bytes.Contains(content, []byte(`{"tenant":"secret","source":`))
		return err
	}))
	equal(t, "the workflow's input has been searched", inHistory, true)
}
