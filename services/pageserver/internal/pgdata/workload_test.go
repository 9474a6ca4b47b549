package pgdata

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

func TestBranchesMatchTheServerAtEachStage(t *testing.T) {
	s := startFresh(t, "wal_level=logical")
	stages := []struct {
		name string
		run  func()
	}{
		{"rows, vacuum and truncation", func() {
			s.sql("create table a (id serial primary key, v text)", "insert into a (v) select md5(g::text) from generate_series(1, 8000) g",
				"create index on a (v)", "update a set v = v || 'x' where id % 7 = 0", "delete from a where id > 3000", "vacuum freeze a",
				"insert into a (v) select 'again' from generate_series(1, 500)",
				"begin; savepoint x; insert into a (v) values ('kept'); savepoint y; create table gone (); insert into a (v) values ('lost'); rollback to y; commit",
				"begin; create table b as select * from a; truncate b; insert into b values (1, 'b'); commit",
				"create table c as select * from a", "truncate c", "drop table c", "select setval('a_id_seq', 20000)")
		}},
		{"databases and mapped catalogs", func() {
			s.sql("create database logged strategy wal_log")
			db := s.connect("logged")
			db.sql("create table t as select generate_series(1, 1000) n", "vacuum full pg_class")
			check(t, db.conn.Close(t.Context()))
			s.sql("create database copied template logged strategy file_copy", "vacuum full pg_database", "drop database logged")
		}},
		{"tablespaces", func() {
			s.sql("create tablespace kept location ''", "create tablespace dropped location ''", "alter table b set tablespace dropped",
				"alter table b set tablespace kept", "drop tablespace dropped", "alter database copied set tablespace kept")
		}},
	}
	for _, stage := range stages {
		stage.run()
		at, want := s.sync(), s.dump()
		s.sql("insert into b values (0, 'after the branch')")
		s.sync()
		t.Run(stage.name, func(t *testing.T) {
			child := s.start(t, at)
			if got := child.dump(); got != want {
				t.Fatalf("the dumps differ:\n%s", difference(got, want))
			}
			child.amcheck()
		})
	}
	s.stopAndCompare()

	t.Run("two partitions hold the same pages", func(t *testing.T) {
		for index := range schemas.PartitionIndex(2) {
			part := imported(t, freshCluster(t), kv.Share{Index: index, Count: 2})
			part.feed(s.log)
			comparePages(t, part, s.timeline)
		}
	})
}

func comparePages(t *testing.T, part, all *timeline) {
	for key := range all.store.versions {
		if key.Kind() != schemas.KindPage {
			continue
		}
		if !part.share.Owns(key.Rel(), key.Block()) {
			if len(part.store.versions[key]) > 0 {
				t.Fatalf("partition %d keeps key %s", part.share.Index, key)
			}
			continue
		}
		got, gotErr := ReadPages(t.Context(), part.store, nil, key.Rel(), key.Block(), 1, all.head)
		want, wantErr := ReadPages(t.Context(), all.store, nil, key.Rel(), key.Block(), 1, all.head)
		if string(got) != string(want) || schemas.CodeOf(gotErr) != schemas.CodeOf(wantErr) {
			t.Fatalf("key %s differs in partition %d: %v, %v", key, part.share.Index, gotErr, wantErr)
		}
	}
}

func TestAnyRecordsEndIsAConsistentState(t *testing.T) {
	s := startFresh(t)
	s.sql("create table accounts (id int primary key, balance int)", "insert into accounts select g, 0 from generate_series(1, 300) g")
	from := s.sync()
	for round := range 6 {
		s.sql("update accounts set balance = balance + id % 2 * 2 - 1",
			fmt.Sprintf("insert into accounts select g, 0 from generate_series(1000, 1500) g; create table t%d as select * from accounts", round),
			"delete from accounts where id >= 1000", "vacuum accounts", "reindex table accounts", fmt.Sprintf("drop table t%d", round))
	}
	to := s.sync()
	for i := range 3 {
		at := from + schemas.LSN(s.random.Int64N(int64(to-from)))
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			child := s.start(t, at)
			child.expect("select sum(balance) = 0 and count(*) in (300, 801) from accounts", "t")
			child.sql("insert into accounts select g, 0 from generate_series(2000, 3000) g", "vacuum accounts")
			child.amcheck()
			child.stopAndCompare()
		})
	}
}

func TestPreparedTransactionsSurviveABranch(t *testing.T) {
	s := startFresh(t)
	s.sql("create table old (n int)", "create table kept (n int)",
		"begin; insert into kept values (1); savepoint a; insert into kept values (2); drop table old; create table new (); prepare transaction 'yes'",
		"begin; insert into kept values (4); create table never (); prepare transaction 'no'")
	child := s.start(t, s.sync())
	child.expect("select count(*) from kept", "0")
	child.sql("commit prepared 'yes'", "rollback prepared 'no'")
	again := child.start(t, child.sync())
	again.expect("select sum(n) from kept", "3")
	again.expect("select count(*) from pg_prepared_xacts", "0")
	again.expect("select string_agg(tablename, ' ' order by tablename) from pg_tables where schemaname = 'public'", "kept new")
	child.stopAndCompare()
	s.stopAndCompare()
}

func TestUnloggedTablesRestartEmptyAndNoNumberIsIssuedTwice(t *testing.T) {
	s := startFresh(t)
	s.sql("create unlogged table u (id serial primary key, v text)", "insert into u (v) values ('lost')", "create sequence q")
	stored, xid, oid := s.sql("select max(nextval('q')) from generate_series(1, 40)"), s.sql("select txid_current()"), s.sql("select lo_create(0)")
	child := s.start(t, s.sync())
	child.expect("select count(*) from u", "0")
	child.expect("insert into u (v) values ('new') returning id", "1")
	child.expect(fmt.Sprintf("select nextval('q') > %s and txid_current() > %s and lo_create(0) > %s", stored, xid, oid), "t")
	child.expect("select restart_lsn from pg_replication_slots where slot_name = 'held'", s.head.String())
	child.amcheck()
}

func TestVisibilityMapFollowsLocksAndTruncation(t *testing.T) {
	s := startFresh(t)
	s.sql("create extension pg_visibility", "create table v (n int, pad char(900))", "insert into v select g, '' from generate_series(1, 400) g",
		"vacuum freeze v", "delete from v where n > 170", "vacuum v", "select from v where n = 1 for update", "delete from v where n = 20")
	const bits = "select string_agg(all_visible::int::text || all_frozen::int, ' ' order by blkno) from pg_visibility_map('v')"
	want := s.sql(bits)
	if !strings.HasPrefix(want, "10 11 00 11") {
		t.Fatalf("the server's own map is %s", want)
	}
	s.start(t, s.sync()).expect(bits, want)
	s.stopAndCompare()
}

// reimport stops the server, lets tools change its folder, and imports that.
func (s *server) reimport(change func(dataDir string)) *timeline {
	s.pg.Stop(s.t)
	change(s.pg.Home.Inside("data"))
	return imported(s.t, tarOf(s.t, s.pg.DataDir), whole)
}

func TestChecksumsHoldAndTheFreeSpaceMapStaysInside(t *testing.T) {
	s := startFresh(t)
	s.sql("create table f (n int)", "insert into f select generate_series(1, 20000)", "delete from f where n % 2 = 0", "vacuum f")
	path := s.sql("select pg_relation_filepath('f')")
	tl := s.reimport(func(dir string) { runTool(t, s.pg, "pg_checksums", "--enable", "--no-sync", dir) })

	parent := tl.start(t, tl.head)
	parent.sql("checkpoint", "delete from f where n > 1000", "select count(*) from f", "vacuum f")
	child := parent.start(t, parent.sync())
	child.expect("show data_checksums", "on")
	child.expect("select count(*) from f", "500")
	child.sql("create extension pg_freespacemap")
	child.expect("select count(*) from generate_series(pg_relation_size('f') / 8192, 100) b where pg_freespace('f', b) > 0", "0")
	child.sql("insert into f select generate_series(1, 5000)")
	child.amcheck()

	file, err := os.OpenFile(s.pg.Home.Path("data", path), os.O_WRONLY, 0)
	check(t, err)
	_, err = file.WriteAt([]byte("damage"), 5000)
	check(t, err)
	check(t, file.Close())
	expectImportError(t, tarOf(t, s.pg.DataDir), "fails its checksum")
}
