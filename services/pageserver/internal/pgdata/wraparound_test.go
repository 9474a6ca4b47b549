package pgdata

import (
	"fmt"
	"os"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/waltest"
)

func TestCountersCrossTheirWraparoundPoints(t *testing.T) {
	for _, firstXID := range []uint64{1<<31 - 100, 1<<32 - 100} {
		t.Run(fmt.Sprint(firstXID), func(t *testing.T) {
			s := nearWraparound(t, uint32(firstXID))
			s.sql("create table m (id int primary key, n int)", "insert into m select g, 0 from generate_series(1, 600) g")
			// Each update adds a multixact, of the lockers and itself.
			s.sql("begin; select from m for key share; prepare transaction 'one'", "begin; select from m for key share; prepare transaction 'two'",
				"do $$ begin for i in 1..600 loop update m set n = i where id = i; commit; end loop; end $$")
			child := s.start(t, s.sync())
			child.expect("select sum(n) from m", fmt.Sprint(600*601/2))
			child.expect(fmt.Sprintf("select txid_current() - %d between 600 and 3000", firstXID), "t")
			const nextMulti = "select next_multixact_id || ' ' || next_multi_offset from pg_control_checkpoint()"
			if next := s.sql("checkpoint", nextMulti); len(next) > len("9999 9999") {
				t.Fatalf("the multixacts have not wrapped: %s", next)
			}
			child.expect(nextMulti, s.sql(nextMulti))
			child.sql("select from m for key share", "commit prepared 'one'", "commit prepared 'two'", "update m set n = 1")
			child.freezeAll()
			last := child.start(t, child.sync())
			last.expect("select sum(n) from m", "600")
			last.expect("select count(*) from pg_ls_dir('pg_multixact/offsets') f where f <> '0000'", "0")
			last.expect("select count(*) from pg_ls_dir('pg_multixact/members') f where f <> '0000'", "0")
			last.expect("select count(*) from pg_ls_dir('pg_xact')", "1")
			child.stopAndCompare()
		})
	}
}

func (s *server) inEachBuiltInDatabase(statement string) {
	for _, name := range []string{"template0", "template1", "postgres"} {
		db := s.connect(name)
		db.sql(statement)
		check(s.t, db.conn.Close(s.t.Context()))
	}
}

func (s *server) freezeAll() {
	s.sql("update pg_database set datallowconn = true")
	s.inEachBuiltInDatabase("vacuum freeze")
}

// nearWraparound returns a cluster with checksums, whose next XID is xid, and whose multixacts are about to wrap.
func nearWraparound(t *testing.T, xid uint32, settings ...string) *server {
	const multi, member = 1<<32 - 100, 1<<32 - 500
	tl := fresh(t)
	s := tl.start(t, tl.head)
	s.freezeAll() // Frozen rows stay visible whatever the next XID is.
	tl = s.reimport(func(dir string) {
		runTool(t, s.pg, "pg_resetwal", "-x", fmt.Sprint(xid), "-u", fmt.Sprint(xid), "-m", fmt.Sprintf("%d,%d", multi, multi), "-O", fmt.Sprint(member), dir)
		waltest.SetChecksums(t, s.pg, true)
		for which, page := range []uint32{xid / xidsPerPage, multi / multisPerPage, member / membersPerPage} {
			folder := s.pg.Home.Path("data", slruFolders[which])
			check(t, os.Remove(folder+"/0000"))
			check(t, os.WriteFile(fmt.Sprintf("%s/%04X", folder, page/pagesPerSegment), make([]byte, (page%pagesPerSegment+1)*schemas.PageSize), 0o600))
		}
	})
	s = tl.start(t, tl.head, settings...)
	s.sql(fmt.Sprintf("update pg_database set datfrozenxid = '%d', datminmxid = '%d'", xid, multi))
	s.inEachBuiltInDatabase(fmt.Sprintf("update pg_class set relfrozenxid = '%d', relminmxid = '%d' where relkind in ('r', 't')", xid, multi))
	return s
}
