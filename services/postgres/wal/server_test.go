package wal_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/postgres/waltest"
)

var captures = map[schemas.PGVersion]*waltest.Capture{}

func captured(t testing.TB) *waltest.Capture {
	version := pgtest.Version(t)
	if captures[version] == nil {
		captures[version] = waltest.Run(t, waltest.Options{Settings: []string{"wal_level=logical"}}, waltest.Heap, waltest.Images, waltest.Catalog)
	}
	return captures[version]
}

// dump returns pg_waldump's lines for a log. It is given only the first segment's name,
// and has to find the first record through the preamble.
func dump(t *testing.T, origin schemas.LogOrigin, log []byte, records int) []string {
	t.Helper()
	dir, size := t.TempDir(), int(origin.SegmentSize)
	data := append(wal.Preamble(origin), log...)
	first := origin.Start - origin.Start%schemas.LSN(size)
	for at := 0; at < len(data); at += size {
		path := filepath.Join(dir, wal.SegmentName(first+schemas.LSN(at), origin.SegmentSize))
		must(t, os.WriteFile(path, data[at:min(at+size, len(data))], 0o600))
		must(t, os.Truncate(path, int64(size)))
	}
	install, err := pgproc.Find(nil, origin.PGVersion)
	must(t, err)
	output, err := exec.Command(install.Program("pg_waldump"), "--path", dir, "--start", first.String(), "--limit", fmt.Sprint(records)).CombinedOutput()
	if err != nil {
		t.Fatalf("pg_waldump: %v\n%s", err, output[max(0, len(output)-1000):])
	}
	return slices.DeleteFunc(strings.Split(string(output), "\n"), func(line string) bool { return !strings.HasPrefix(line, "rmgr:") })
}

var (
	dumpedRecord = regexp.MustCompile(`^rmgr: (\w+) .* tx: +(\d+), lsn: (\S+), prev (\S+), desc: (\S+)`)
	dumpedBlock  = regexp.MustCompile(`blkref #(\d+): rel (\S+)(?: fork (\w+))? blk (\d+)( FPW)?`)
)

// summarizeDumped and summarize give the same text for the same record.
func summarizeDumped(t *testing.T, line string) string {
	m := dumpedRecord.FindStringSubmatch(line)
	start, err := schemas.ParseLSN(m[3])
	must(t, err)
	prev, err := schemas.ParseLSN(m[4])
	must(t, err)
	text := fmt.Sprintf("%s/%s %s %s %s", m[1], m[5], m[2], start, prev)
	for _, b := range dumpedBlock.FindAllStringSubmatch(line, -1) {
		text += fmt.Sprintf(" #%s %s %s %s %t", b[1], b[2], b[3], b[4], b[5] != "")
	}
	return text
}

func summarize(rec *wal.Record) string {
	text := fmt.Sprintf("%s %d %s %s", rec.Name(), rec.XID, rec.Start, rec.Prev)
	for _, b := range rec.Blocks {
		fork := [...]string{"", "fsm", "vm", "init"}[b.Rel.Fork]
		text += fmt.Sprintf(" #%d %d/%d/%d %s %d %t", b.ID, b.Rel.Tablespace, b.Rel.Database, b.Rel.Relation, fork, b.Number, b.Image.Apply)
	}
	return text
}

func TestScenarioLaterVersionsMatchPGWaldump(t *testing.T) {
	pgtest.OnLater(t, TestRecordsMatchPGWaldump)
}

func TestRecordsMatchPGWaldump(t *testing.T) {
	c := captured(t)
	var got []string
	end := c.Origin.Start
	for rec := range c.Records(t) {
		if want := wal.RecordStart(end, c.Origin.SegmentSize); rec.Start != want {
			t.Fatalf("%s starts at %s, want %s", rec.Name(), rec.Start, want)
		}
		got, end = append(got, summarize(rec)), rec.End
	}
	if want := c.Origin.Start + schemas.LSN(len(c.WAL)); end != want {
		t.Fatalf("the last record ends at %s, want %s", end, want)
	}
	for i, line := range dump(t, c.Origin, c.WAL, len(got)) {
		if want := summarizeDumped(t, line); got[i] != want {
			t.Fatalf("got  %s\nwant %s", got[i], want)
		}
	}
}

func TestRecordsDoNotDependOnHowTheStreamIsCut(t *testing.T) {
	c := captured(t)
	want, err := decode(c.Origin, c.WAL, func() int { return len(c.WAL) })
	must(t, err)
	random := rand.New(rand.NewPCG(3, 4))
	for _, most := range []int{30, 700, 20000} {
		got, err := decode(c.Origin, c.WAL, func() int { return 1 + random.IntN(most) })
		must(t, err)
		if !slices.Equal(got, want) {
			t.Fatalf("pieces of up to %d bytes give other records", most)
		}
	}
}

func TestDecodingDoesNotAllocatePerRecord(t *testing.T) {
	c := captured(t)
	records := 0
	allocations := testing.AllocsPerRun(1, func() {
		records = 0
		for range c.Records(t) {
			records++
		}
	})
	if records < 5000 || allocations > 50 {
		t.Fatalf("%d records took %v allocations", records, allocations)
	}
}

// busyLog returns the log up to its switch, which is followed by padding.
func busyLog(b *testing.B) (c *waltest.Capture, log []byte) {
	c = captured(b)
	for rec := range c.Records(b) {
		if rec.Name() == "XLOG/SWITCH" {
			break
		}
		log = c.WAL[:rec.End-c.Origin.Start]
	}
	b.SetBytes(int64(len(log)))
	return c, log
}

func BenchmarkDecoder(b *testing.B) {
	c, log := busyLog(b)
	busy := waltest.Capture{Origin: c.Origin, WAL: log}
	records := 0
	for b.Loop() {
		for range busy.Records(b) {
			records++
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(records), "ns/record")
}

func BenchmarkScanner(b *testing.B) {
	c, log := busyLog(b)
	for b.Loop() {
		must(b, wal.NewScanner(c.Origin.Start, c.Origin.SegmentSize).Feed(log))
	}
}
