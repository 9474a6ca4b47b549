package pgdata

import (
	"fmt"
	"os"
	"testing"
)

func TestSpaceThatVacuumMadeIsUsedAfterARestart(t *testing.T) {
	const sizes = "select pg_relation_size('f') || ' ' || pg_relation_size('f_n') || ' ' || pg_relation_size('f_p')"
	const marked = "select count(*) from pg_freespace('%s') where avail > 0"
	rows := func(from, to int) string {
		return fmt.Sprintf("insert into f select g, point(g, g) from generate_series(%d, %d) g", from, to)
	}
	s := startFresh(t)
	s.sql("create extension pg_freespacemap", "create table f (n int, p point)", "create index f_n on f (n)", "create index f_p on f using gist (p)",
		rows(1, 12000), "vacuum f")
	full := s.start(t, s.sync())
	full.expect(fmt.Sprintf(marked, "f"), "0") // Or the first insert would read the whole table.

	full.sql("delete from f where n < 10000", "vacuum f")
	want := full.sql(sizes)
	emptied := full.start(t, full.sync())
	emptied.sql(rows(20001, 25000))
	emptied.expect(sizes, want)

	halfway := emptied.start(t, emptied.sync())
	halfway.sql(rows(25001, 28000))
	halfway.expect(sizes, want)
	halfway.sql(rows(28001, 36000))

	refilled := halfway.start(t, halfway.sync())
	for _, relation := range []string{"f", "f_n", "f_p"} {
		refilled.expect(fmt.Sprintf(marked, relation), "0")
	}
	refilled.expect("select count(*) from f", "18001")
	refilled.amcheck()
}

func TestFreePagesOfAGinIndexAreTheServersOwn(t *testing.T) {
	const free = "select array_agg(blkno order by blkno) from pg_freespace('g_tags') where avail > 0"
	s := startFresh(t)
	s.sql("create extension pg_freespacemap", "create table g (tags int[])", "create index g_tags on g using gin (tags)",
		"insert into g select array[n] from generate_series(1, 5000) n", "vacuum g",
		"insert into g select array[n] from generate_series(1, 1000) n")
	want := s.sql(free)
	if want == "" {
		t.Fatal("the pending list left no free page")
	}
	s.start(t, s.sync()).expect(free, want)
}

func TestOriginsKeepTheirProgress(t *testing.T) {
	const progress = "select string_agg(external_id || ' ' || remote_lsn, ', ' order by external_id) from pg_replication_origin_status"
	s := startFresh(t, "wal_level=logical") // A prepared transaction's name then comes before its origin.
	s.sql("create table o (n int)", "select pg_replication_origin_create(unnest('{applied,dropped,prepared,rewound,undone}'::text[]))",
		"select pg_replication_origin_advance('dropped', '0/1')", "select pg_replication_origin_drop('dropped')",
		"select pg_replication_origin_advance('rewound', '0/9')", "select pg_replication_origin_advance('rewound', '0/2')")
	as := func(origin string, statements ...string) {
		s.sql("select pg_replication_origin_session_setup('" + origin + "')")
		s.sql(append(statements, "select pg_replication_origin_session_reset()")...)
	}
	at := func(lsn string) string {
		return "select pg_replication_origin_xact_setup('" + lsn + "', now())"
	}
	as("applied", "insert into o values (1);"+at("7/30"), "insert into o values (2);"+at("7/20"))
	as("prepared", "begin; insert into o values (3);"+at("0/40")+"; prepare transaction 'open'")
	as("undone", "begin; insert into o values (4);"+at("0/50")+"; prepare transaction 'undone'", at("0/51"), "rollback prepared 'undone'")

	const want = "applied 7/30, prepared 0/40, rewound 0/2, undone 0/51"
	s.expect(progress, want)
	child := s.start(t, s.sync())
	child.expect(progress, want)
	again := child.reimport(func(string) {})
	again.start(t, again.head).expect(progress, want)
}

func TestCommitTimesLastUntilTheSettingIsTurnedOff(t *testing.T) {
	const on, times = "track_commit_timestamp=on", "select string_agg(coalesce(pg_xact_commit_timestamp(xmin)::text, 'none'), ',' order by n) from c"
	s := startFresh(t, on)
	s.sql("create table c (n int)", "insert into c values (1)", "begin; savepoint a; insert into c values (2); commit")
	for n := 3; n < 5; n++ {
		want := s.sql(times)
		s = s.start(t, s.sync(), on)
		s.expect(times, want)
		s.sql(fmt.Sprintf("insert into c values (%d)", n))
	}
	s.expect("select count(pg_xact_commit_timestamp(xmin)) from c", "4")

	off := s.start(t, s.sync())
	again := off.start(t, off.sync(), on)
	again.expect("select count(pg_xact_commit_timestamp(xmin)) from c", "0")
}

func TestBranchDoesNotShareATablespacesFolder(t *testing.T) {
	s := startFresh(t)
	check(t, os.Mkdir(s.pg.Home.Path("outside"), 0o700))
	check(t, s.pg.Home.Chown("outside"))
	s.sql("create tablespace outside location '"+s.pg.Home.Inside("outside")+"'", "create table t tablespace outside as select 1 n")
	child := s.start(t, s.sync())
	child.expect("select pg_tablespace_location(oid) = 'pg_tblspc/' || oid from pg_tablespace where spcname = 'outside'", "t")
	child.expect("select n from t", "1")
	child.sql("drop table t", "drop tablespace outside")
	s.sql("checkpoint")
	s.expect("select pg_relation_size('t')", "8192")
}
