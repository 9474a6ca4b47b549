package pgdata

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// padTo logs a message that ends the given number of bytes from a multiple of unit.
func (s *server) padTo(unit, offset int) schemas.LSN {
	const overhead = 24 + 5 + 24 + len("p\x00") // The record's header, its data's and the message's.
	for range 5 {                               // The server may log something in between.
		at := s.lsn("select pg_current_wal_insert_lsn()")
		target := (int(at)+1024)/unit*unit + unit + offset
		size := target - int(at) - overhead
		for page := at - at%schemas.PageSize + schemas.PageSize; int(page) < target; page += schemas.PageSize {
			size -= int(wal.RecordStart(page, testSegmentSize) - page)
		}
		if end := s.lsn(fmt.Sprintf("select pg_logical_emit_message(false, 'p', repeat('x', %d))", size)); int(end) == target {
			return end
		}
	}
	s.t.Fatalf("no message ended %d bytes from a multiple of %d", offset, unit)
	return 0
}

func TestServerStartsAndWritesOnWhereverTheLogEnds(t *testing.T) {
	parent := startFresh(t)
	parent.sql("create table marks (name text)")
	pad := func(unit, offset int) func() (at, end schemas.LSN) {
		return func() (at, end schemas.LSN) { end = parent.padTo(unit, offset); return end, end }
	}
	cases := []struct {
		name string
		make func() (at, end schemas.LSN)
	}{
		{"at a page boundary", pad(schemas.PageSize, 0)},
		{"at a segment boundary", pad(testSegmentSize, 0)},
		{"in a segment's first page", pad(testSegmentSize, 512)},
		{"the checkpoint's header crosses a page", pad(schemas.PageSize, -8)},
		{"the checkpoint's body crosses a page", pad(schemas.PageSize, -64)},
		{"the checkpoint fills its page", pad(schemas.PageSize, -120)},
		{"the checkpoint crosses a segment", pad(testSegmentSize, -16)},
		{"after a switch", func() (at, end schemas.LSN) {
			end = (parent.lsn("select pg_switch_wal()") + testSegmentSize - 1) / testSegmentSize * testSegmentSize
			return end, end
		}},
		{"inside a record that spans pages", func() (at, end schemas.LSN) {
			at = parent.lsn("select pg_logical_emit_message(false, 'p', repeat('x', 200000))")
			parent.sync()
			start, _, err := RecordAt(t.Context(), parent.store, parent.head, at)
			check(t, err)
			if start%schemas.PageSize <= 40 && wal.RecordStart(start-start%schemas.PageSize, testSegmentSize) == start {
				start -= start % schemas.PageSize
			}
			return at - 20000, start
		}},
	}
	for i, c := range cases {
		parent.sql("insert into marks values ('before')")
		at, end := c.make()
		parent.sync()
		t.Run(c.name, func(t *testing.T) {
			child := parent.start(t, at)
			if child.head != end {
				t.Fatalf("the branch at %s starts at %s, not at %s", at, child.head, end)
			}
			child.expect("select count(*) from marks", fmt.Sprint(i+1))
			child.sql("insert into marks select 'after' from generate_series(1, 500)")
			child.sync()
			made := wal.RecordStart(end, testSegmentSize)
			listing := child.waldump()
			line := listing[strings.Index(listing, fmt.Sprintf("lsn: %X/%08X,", uint64(made)>>32, uint32(made))):]
			if line, _, _ = strings.Cut(line, "\n"); !strings.Contains(line, "CHECKPOINT_SHUTDOWN") {
				t.Errorf("the record at %s is %s", made, line)
			}
			if inserts := strings.Count(listing[strings.Index(listing, line):], "desc: INSERT"); inserts != 500 {
				t.Errorf("pg_waldump found %d inserts after the checkpoint", inserts)
			}
		})
	}
}

// waldump lists the joined log, from the import to the head.
func (s *server) waldump() string {
	check(s.t, os.Mkdir(s.pg.Home.Path("joined"), 0o700))
	at := s.origin.Start - s.origin.Start%testSegmentSize
	for data := range slices.Chunk(append(wal.Preamble(s.origin), s.log...), testSegmentSize) {
		data = append(data, make([]byte, testSegmentSize-len(data))...)
		check(s.t, os.WriteFile(s.pg.Home.Path("joined", wal.SegmentName(at, testSegmentSize)), data, 0o600))
		at += testSegmentSize
	}
	check(s.t, s.pg.Home.Chown("joined"))
	return runTool(s.t, s.pg, "pg_waldump", "--path", s.pg.Home.Inside("joined"), "--start", s.origin.Start.String(), "--end", s.head.String())
}
