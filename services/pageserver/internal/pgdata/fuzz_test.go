package pgdata

import (
	"errors"
	"io"
	"os"
	"slices"
	"testing"
	"testing/fstest"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// tiny is the smallest cluster that Import takes, so that each input can have its own.
func tiny(f *testing.F) []byte {
	server := pgtest.Init(f)
	files := fstest.MapFS{"global/" + relMapFile: {}, "pg_xact/0000": {Data: zeroPage[:]}, "base/5/70000": {Data: zeroPage[:]}}
	data, err := os.ReadFile(server.Home.Path("data", controlPath))
	check(f, err)
	files[controlPath] = &fstest.MapFile{Data: data}
	return tarOfFiles(f, files)
}

// A fuzzer's input is records, as the decoder would hand them over:
//
//	| manager 1 | info 1 | XID 4 | origin 1 | blocks 1 | main length 1 | main |
//	| id 1 | fork 1 | number 4 | is built anew 1 | data length 1 | data |, for each block
func fuzzedRecord(f *fields) wal.Record {
	next := func() byte { return slices.Concat(f.bytes(1), []byte{0})[0] }
	rec := wal.Record{Version: 15, Rmgr: wal.Rmgr(next()), Info: next(), XID: f.uint32(), Origin: uint16(next())}
	rec.Blocks = make([]wal.Block, next()%4)
	rec.Main = f.bytes(int(next()))
	for i := range rec.Blocks {
		rec.Blocks[i] = wal.Block{
			ID: next(), Rel: withFork(testRel, schemas.Fork(next()%4)), Number: schemas.BlockNumber(f.uint32()), WillInit: f.bool(), Data: f.bytes(int(next())),
		}
	}
	return rec
}

func seedRecord(rmgr wal.Rmgr, info uint8, block []byte, words ...uint32) []byte {
	header := []byte{byte(rmgr), info, 0, 4, 0, 0, 1, byte(min(len(block), 1)), byte(4 * len(words))}
	return slices.Concat(header, fromWords(words), block)
}

// FuzzIngest demands that a record is either refused, with no trace, or leaves a state
// that a snapshot and a new Ingest can read.
func FuzzIngest(f *testing.F) {
	archive := tiny(f)
	tracking := seedRecord(wal.RmgrXLOG, xlogParameterChange, nil, 1, 1, 1, 1, 1, 1, 0x0100)
	vacuum := seedRecord(wal.RmgrHeap2, heap2Vacuum, []byte{0, 0, 9, 0, 0, 0, 0, 2, 1, 0}, 1)
	for rmgr := range wal.RmgrLogicalMessage + 1 {
		for op := range uint8(16) {
			f.Add(slices.Concat(tracking, vacuum, seedRecord(rmgr, op<<4, nil, 5, defaultTablespace, 5, 70000, 1, 1, 1, 1)))
			f.Add(seedRecord(rmgr, op<<4, nil, slices.Repeat([]uint32{absent}, 22)...))
			f.Add(seedRecord(rmgr, op<<4, []byte{0, 0, 0xFF, 0xFF, 0xFF, 0xFF, 0, 2, 1, 0}, 1))
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		tl := imported(t, archive, whole)
		// A record may ask for billions of zero pages, which only a full disk ends.
		in, err := NewIngest(t.Context(), &failing{tl.store, 5000}, whole, tl.origin, tl.head)
		check(t, err)
		for records := (fields{rest: input}); records.more() && err == nil; {
			rec := fuzzedRecord(&records)
			rec.Start, rec.End = tl.head, tl.head+64
			in.ingest(&rec)
			tl.head, err = in.Feed(t.Context(), nil)
		}
		if errors.Is(err, errFull) {
			return
		}
		if err != nil && schemas.CodeOf(err) != schemas.CodeBroken || tl.store.last > tl.head {
			t.Fatalf("ingest stopped at %s, after a put at %s: %v", tl.head, tl.store.last, err)
		}
		check(t, WriteSnapshot(t.Context(), io.Discard, tl.store, tl.head, tl.head-64))
		_, err = NewIngest(t.Context(), tl.store, whole, tl.origin, tl.head)
		check(t, err)
		for key := range tl.store.versions {
			if _, err := tl.store.Get(t.Context(), nil, key, tl.head); err != nil && (key.Kind() != schemas.KindPage || schemas.CodeOf(err) != schemas.CodeBroken) {
				t.Errorf("key %s: %v", key, err)
			}
		}
	})
}
