package pgdata

import (
	"testing"

	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestScenarioEachPageOnLaterVersions(t *testing.T) {
	pgtest.OnLater(t, func(t *testing.T) {
		t.Run("EveryRecordType", TestEveryRecordTypeLeavesWhatAStandbyHas)
		t.Run("HandBuiltRecords", TestHandBuiltRecordsChangeNothing)
		t.Run("ConcurrentSessions", TestConcurrentSessionsLeaveWhatAStandbyHas)
		t.Run("Wraparound", TestCountersCrossTheirWraparoundPoints)
		t.Run("PreparedTransactions", TestPreparedTransactionsSurviveABranch)
		t.Run("PreparedAcrossAnEpoch", preparedTransactionsKeepTheirEpoch)
		t.Run("Truncation", truncationMovesTheOldestXIDs)
		t.Run("VisibilityMap", TestVisibilityMapFollowsLocksAndTruncation)
		t.Run("FreeSpace", TestSpaceThatVacuumMadeIsUsedAfterARestart)
		t.Run("FreeSpaceWithNoIndex", spaceOfATableWithNoIndexIsUsedAgain)
		t.Run("Origins", TestOriginsKeepTheirProgress)
		t.Run("CommitTimes", TestCommitTimesLastUntilTheSettingIsTurnedOff)
		t.Run("EndOfTheLog", TestServerStartsAndWritesOnWhereverTheLogEnds)
	})
}

// From 17 on, a prepared transaction's file is named for its epoch too.
func preparedTransactionsKeepTheirEpoch(t *testing.T) {
	const files = "select string_agg(f, ' ' order by f) from pg_ls_dir('pg_twophase') f"
	s := nearWraparound(t, 1<<32-100)
	s.sql("create table p (n int)", "begin; insert into p values (1); prepare transaction 'old'",
		"do $$ begin for i in 1..200 loop perform txid_current(); commit; end loop; end $$",
		"begin; insert into p values (2); prepare transaction 'new'", "checkpoint")
	want := s.sql(files)
	child := s.start(t, s.sync())
	child.expect(files, want)
	imported := child.reimport(func(string) {})
	again := imported.start(t, imported.head)
	again.expect(files, want)
	again.sql("commit prepared 'old'", "commit prepared 'new'")
	again.expect("select sum(n) from p", "3")
}

// From 17 on, a wider page number comes before these XIDs in their records.
func truncationMovesTheOldestXIDs(t *testing.T) {
	const on, oldest = "track_commit_timestamp=on", "select concat_ws(' ', oldest_xid, oldest_xid_dbid, oldest_commit_ts_xid) from pg_control_checkpoint()"
	s := nearWraparound(t, 1<<32-400, on) // In the last whole segment of times.
	s.sql("do $$ begin for i in 1..500 loop perform txid_current(); commit; end loop; end $$")
	s.freezeAll()
	child := s.start(t, s.sync(), on) // No checkpoint has told it.
	child.expect(oldest, s.sql("checkpoint", oldest))
}

// From 17 on, VACUUM has no second pass over such a table.
func spaceOfATableWithNoIndexIsUsedAgain(t *testing.T) {
	const size = "select pg_relation_size('f')"
	s := startFresh(t)
	s.sql("create table f as select generate_series(1, 12000) n", "delete from f where n < 10000", "vacuum f")
	child := s.start(t, s.sync())
	want := child.sql(size) // The parent may also have empty pages at the end, which are not logged.
	child.sql("insert into f select generate_series(1, 5000)")
	child.expect(size, want)
}
