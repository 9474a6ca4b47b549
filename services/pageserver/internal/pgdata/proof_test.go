package pgdata

import (
	_ "embed" // For the workload.
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/sqlgen"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/postgres/waltest"
)

//go:embed testdata/cluster.sql
var clusterWorkload string

// handBuilt has the record types that no workload can write, and why.
var handBuilt = map[string]struct {
	reason string
	add    func(*script)
}{
	"XLOG/NOOP":            {"no code in PostgreSQL logs it", func(s *script) { s.add(wal.RmgrXLOG, xlogNoOp, 0) }},
	"XLOG/END_OF_RECOVERY": {"only a promoted standby logs it", func(s *script) { s.add(wal.RmgrXLOG, xlogEndOfRecovery, 0, 0, 2, 1) }},
	"XLOG/OVERWRITE_CONTRECORD": {"it follows a torn record, and an endpoint starts after a whole one",
		func(s *script) { s.add(wal.RmgrXLOG, xlogOverwritten, 0, 0, 0, 0) }},
	"Gist/ASSIGN_LSN": {"only wal_level = minimal logs it", func(s *script) { s.add(wal.RmgrGist, gistAssignLSN, 0) }},
}

// recordTypes lists every type that the decoder has a name for.
func recordTypes(version schemas.PGVersion) map[string]bool {
	types := map[string]bool{}
	for rmgr := range wal.RmgrLogicalMessage + 1 {
		for op := range uint8(16) {
			if name := typeOf(&wal.Record{Version: version, Rmgr: rmgr, Info: op << 4}); !strings.Contains(name, "/0x") {
				types[name] = true
			}
		}
	}
	return types
}

func typeOf(rec *wal.Record) string { return strings.TrimSuffix(rec.Name(), "+INIT") }

func TestEveryRecordTypeLeavesWhatAStandbyHas(t *testing.T) {
	s := nearWraparound(t, 1<<32-400, "wal_level=logical", "track_commit_timestamp=on")
	for _, workload := range []string{
		clusterWorkload,
		waltest.Heap, waltest.Btree, waltest.Hash, waltest.Gin, waltest.Gist, waltest.SPGist, waltest.BRIN, waltest.Catalog, waltest.Images,
	} {
		waltest.Exec(t, s.pg.URL, workload)
	}
	s = s.start(t, s.sync(), "track_commit_timestamp=on")
	s.sql("alter system set full_page_writes = on", "select pg_reload_conf()")
	for imaged := ""; imaged != "t"; {
		imaged = s.sql("checkpoint", "select full_page_writes from pg_control_checkpoint()")
	}
	s.freezeAll()
	s.stop()
	s.compareWithStandby(t, 3)

	missing := recordTypes(s.origin.PGVersion)
	s.eachRecord(func(rec *wal.Record) { delete(missing, typeOf(rec)) })
	for name := range missing {
		if handBuilt[name].reason == "" {
			t.Errorf("the workloads never write %s", name)
		}
	}
}

func TestHandBuiltRecordsChangeNothing(t *testing.T) {
	base := fresh(t)
	for name, record := range handBuilt {
		tl, _ := base.branch(t, base.head)
		s := tl.script()
		record.add(s)
		tl.feed(s.log)
		tl.eachRecord(func(rec *wal.Record) {
			if rec.Name() != name || rec.End != tl.head {
				t.Errorf("%s: ingest is at %s, after a %s record that ends at %s", name, tl.head, rec.Name(), rec.End)
			}
		})
		for key, versions := range tl.store.versions {
			if key.Kind() != kindRecords && len(versions) != len(base.store.versions[key]) {
				t.Errorf("%s changed key %s", name, key)
			}
		}
	}
}

func TestConcurrentSessionsLeaveWhatAStandbyHas(t *testing.T) {
	for _, seed := range sqlgen.Seeds(t) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			const steps = 40
			settings := []string{"wal_level=" + []string{"logical", "replica"}[seed%2], "track_commit_timestamp=" + fmt.Sprint(seed%3 == 1)}
			first := startFresh(t, settings...)
			sqlgen.Run(t, first.pg.URL, seed, 0)
			from := first.sync()
			sqlgen.Run(t, first.pg.URL, seed, steps)
			// The second run starts from storage in the middle of the first, as after a crash.
			end := first.sync()
			s := first.start(t, end-(end-from)/4, settings...)
			for s.sql("select count(*) from pg_prepared_xacts") != "0" {
				s.sql(s.sql("select format('commit prepared %L', gid) from pg_prepared_xacts"))
			}
			sqlgen.Run(t, s.pg.URL, ^seed, steps)

			want := s.dump()
			restarted := s.start(t, s.sync(), settings...)
			if got := restarted.dump(); withoutSequences(got) != withoutSequences(want) {
				t.Errorf("the dumps differ:\n%s", difference(withoutSequences(got), withoutSequences(want)))
			}
			sqlgen.CheckIndexes(t, restarted.pg.URL)
			restarted.amcheck()
			restarted.stop()
			restarted.compareWithStandby(t, 3)
		})
	}
}

var sequenceValue = regexp.MustCompile(`(?m)^SELECT pg_catalog.setval.*$`)

// withoutSequences drops from a dump the values that skip ahead after a crash.
func withoutSequences(dump string) string { return sequenceValue.ReplaceAllString(dump, "") }
