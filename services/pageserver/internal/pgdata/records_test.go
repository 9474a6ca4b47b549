package pgdata

import (
	"archive/tar"
	"bytes"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// script lays out records that a server writes only by chance, or too slowly.
type script struct {
	origin schemas.LogOrigin
	last   schemas.LSN
	log    []byte
}

func (tl *timeline) script() *script {
	last, _, err := RecordAt(tl.t.Context(), tl.store, tl.head, tl.head)
	check(tl.t, err)
	s := &script{origin: tl.origin, last: last}
	s.origin.Start = tl.head
	return s
}

func fromWords(words []uint32) (main []byte) {
	for _, word := range words {
		main = le.AppendUint32(main, word)
	}
	return main
}

func (s *script) add(rmgr wal.Rmgr, info uint8, words ...uint32) *script {
	before := len(s.log)
	s.log = wal.AppendRecord(s.log, s.origin, s.last, rmgr, info, fromWords(words))
	s.last = wal.RecordStart(s.origin.Start, testSegmentSize)
	s.origin.Start += schemas.LSN(len(s.log) - before)
	return s
}

// commit uses the form that carries its XID in the main data.
func (s *script) commit(xid uint32) *script {
	return s.add(wal.RmgrTransaction, xactCommitPrepared|xactHasParts, 0, 0, hasPreparedXID, xid)
}

func TestMultixactsOutOfOrderKeepTheNextOffset(t *testing.T) {
	tl := fresh(t)
	const last = multisPerPage - 1
	tl.feed(tl.script().
		add(wal.RmgrMultiXact, multiCreate, last, 12, 2, 800, 1, 801, 5).
		add(wal.RmgrMultiXact, multiCreate, last-2, 7, 2, 802, 0, 803, 0).
		add(wal.RmgrMultiXact, multiZeroOffsets, 1).log)
	offsets := tl.snapshot(0).files["pg_multixact/offsets/0000"]
	for multi, want := range map[int]uint32{last - 2: 7, last - 1: 9, last: 12, last + 1: 14} {
		if got := le.Uint32(offsets[multi*offsetSize:]); got != want {
			t.Errorf("multixact %d starts at %d, not at %d", multi, got, want)
		}
	}
	c, err := readCounters(t.Context(), tl.store, tl.head)
	check(t, err)
	if c.nextMulti != last+1 || c.nextMember != 14 || c.nextXID <= 803 {
		t.Errorf("the counters are %+v", c)
	}
}

func TestServerStartsWhenTheNextXIDIsOnAPageNotYetLogged(t *testing.T) {
	tl := fresh(t)
	tl.feed(tl.script().commit(xidsPerPage - 1).log)
	if size := len(tl.snapshot(0).files["pg_xact/0000"]); size != 2*schemas.PageSize {
		t.Errorf("the commit log has %d bytes", size)
	}
	tl.start(t, tl.head).expect("select txid_current()", "32768")
}

func TestSnapshotStaysCheapAfterManyCommits(t *testing.T) {
	tl := fresh(t)
	const first, commits = 1000, 10 * xidsPerPage
	s := tl.script()
	for xid := uint32(first); xid < first+commits; xid++ {
		if s.commit(xid); xid%100 == 0 {
			s.add(wal.RmgrStorage, storageCreate, defaultTablespace, 5, 50000, 0)
		}
	}
	check(t, tl.tryFeed(s.log))
	tl.store.read = 0
	status := tl.snapshot(0).files["pg_xact/0000"][first/xidsPerByte:][:commits/xidsPerByte]
	if !bytes.Equal(status, bytes.Repeat([]byte{0x55}, len(status))) {
		t.Error("a commit is missing")
	}
	if tl.store.read > 2500 { // The chains of the two newest pages, and little else.
		t.Errorf("the snapshot read %d versions", tl.store.read)
	}
}

func TestBadRecordStopsIngestAndLeavesNoTrace(t *testing.T) {
	base := fresh(t)
	for name, add := range map[string]func(*script){
		"custom128/0x10": func(s *script) { s.add(128, 0x10, 1) },
		"CommitTs/0x20":  func(s *script) { s.add(wal.RmgrCommitTs, 0x20, 1) },
		"Heap/INSERT":    func(s *script) { s.add(wal.RmgrHeap, heapInsert, 1) },
		"XLOG/NEXTOID record does not match its checksum": func(s *script) {
			s.add(wal.RmgrXLOG, xlogNextOID, 1)
			s.log[len(s.log)-4]++
		},
		"XLOG/NEXTOID record claims to be 7 bytes": func(s *script) {
			at := len(s.log)
			s.add(wal.RmgrXLOG, xlogNextOID, 1).log[at] = 7
		},
		"XLOG/PARAMETER_CHANGE": func(s *script) { s.add(wal.RmgrXLOG, xlogParameterChange, 1, 1, 1, 1, 1, walLevelMinimal, 0) },
		"Transaction/ABORT": func(s *script) {
			s.add(wal.RmgrTransaction, xactAbort|xactHasParts, 0, 0, hasPreparedXID|hasOrigin, 901)
		},
		"Storage/CREATE":     func(s *script) { s.add(wal.RmgrStorage, storageCreate, 1663) },
		"Transaction/COMMIT": func(s *script) { s.add(wal.RmgrTransaction, xactHasParts, 0, 0, hasSubxacts, 1<<31) },
	} {
		tl, _ := base.branch(t, base.head)
		s := tl.script().commit(900)
		goodStart, goodEnd := s.last, s.origin.Start
		add(s)
		err := tl.tryFeed(s.log)
		if schemas.CodeOf(err) != schemas.CodeBroken || !strings.Contains(err.Error(), name) || !strings.Contains(err.Error(), s.last.String()) {
			t.Errorf("%s: got %v", name, err)
		}
		if tl.head != goodEnd || tl.store.last != goodEnd || tl.tryFeed(nil) == nil {
			t.Errorf("%s: ingest stopped at %s, after a put at %s, and not at %s", name, tl.head, tl.store.last, goodEnd)
		}
		if start, end, err := RecordAt(t.Context(), tl.store, tl.head, tl.head); start != goodStart || end != goodEnd {
			t.Errorf("%s: the last record is %s to %s (%v)", name, start, end, err)
		}
	}
}

func TestRecordAtAgreesWithTheLog(t *testing.T) {
	tl := fresh(t)
	s := tl.script()
	starts, ends := []schemas.LSN{s.last}, []schemas.LSN{tl.head}
	for i := range 3000 {
		words := tl.random.IntN(100)
		if i%500 == 1 {
			words = 50000
		}
		s.add(wal.RmgrXLOG, xlogNoOp, make([]uint32, words)...)
		starts, ends = append(starts, s.last), append(ends, s.origin.Start)
	}
	tl.feed(s.log)
	for i := range len(ends) - 1 {
		for _, at := range []schemas.LSN{ends[i], ends[i+1] - 1} {
			if start, end, err := RecordAt(t.Context(), tl.store, tl.head, at); start != starts[i] || end != ends[i] {
				t.Fatalf("at %s: got %s to %s (%v), want %s to %s", at, start, end, err, starts[i], ends[i])
			}
		}
	}
	for _, at := range []schemas.LSN{tl.origin.Start - 1, tl.head + 1} {
		if _, _, err := RecordAt(t.Context(), tl.store, tl.head, at); schemas.CodeOf(err) != schemas.CodeInvalid {
			t.Errorf("at %s: got %v", at, err)
		}
	}
}

// discard keeps no writes, so that only ingest's own allocations count.
type discard struct{ *memStore }

func (discard) Put(schemas.Key, kv.Version) error { return nil }

func TestIngestDoesNotAllocateForEachRecord(t *testing.T) {
	s := startFresh(t)
	s.sql("create table a (id int primary key, n int)", "insert into a select g, 0 from generate_series(1, 1000) g", "vacuum a")
	from := s.sync()
	s.sql("do $$ begin for i in 1..3000 loop update a set n = i where id = i % 1000; insert into a values (-i, 0); commit; end loop; end $$")
	s.sync()
	log := s.log[from-s.origin.Start:]
	in, err := NewIngest(t.Context(), discard{s.store.branch(from)}, whole, s.origin, from)
	check(t, err)
	// The first half warms the buffers, and the second, of thousands of records, is counted.
	halves := [][]byte{log[:len(log)/2], log[len(log)/2:]}
	allocations := testing.AllocsPerRun(1, func() {
		_, err = in.Feed(t.Context(), halves[0])
		halves = halves[1:]
	})
	if check(t, err); allocations > 10 {
		t.Errorf("%v allocations", allocations)
	}
}

func expectImportError(t *testing.T, archive []byte, want string) {
	t.Helper()
	_, err := Import(t.Context(), bytes.NewReader(archive), whole, func(schemas.Key, []byte) error { return nil })
	if err == nil || schemas.Retryable(err) || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error that says %q", err, want)
	}
}

func TestImportRefusesWhatItCannotStoreWhole(t *testing.T) {
	good := freshCluster(t)
	with := func(header tar.Header) []byte {
		var archive bytes.Buffer
		w := tar.NewWriter(&archive)
		check(t, w.WriteHeader(&header))
		_, err := w.Write(make([]byte, header.Size))
		check(t, err)
		check(t, w.Flush())
		return append(archive.Bytes(), good...)
	}
	expectImportError(t, nil, "no global/pg_control")
	expectImportError(t, good[:len(good)/2+100], "cut short")
	expectImportError(t, with(tar.Header{Name: "pg_tblspc/16400", Typeflag: tar.TypeSymlink, Linkname: "elsewhere"}), "is a link")
	expectImportError(t, with(tar.Header{Name: "base/5/70000", Size: 100}), "has 100 bytes")
	expectImportError(t, with(tar.Header{Name: "base/5/70000.1", Size: schemas.PageSize}), "has 1 of its 131073 pages")

	tl, running := fresh(t), pgtest.Empty(t)
	tl.writeOut(running, tl.script().last)
	expectImportError(t, tarOf(t, running.DataDir), "running or crashed")
}
