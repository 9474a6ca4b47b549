package walstore

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

var (
	origin = waltest.Origin
	ref    = schemas.TimelineRef{Tenant: schemas.TenantID{1}, Timeline: schemas.TimelineID{2}}
	conf   = schemas.Configuration{Generation: 2, Members: []schemas.NodeID{1, 2, 3}}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) *Store {
	store, err := Open(t.TempDir(), 1)
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	must(t, store.Create(ref, origin, conf))
	return store
}

func openLog(t *testing.T, dir string) *Log {
	t.Helper()
	l, err := OpenLog(dir, origin, origin.Start, origin.Start)
	must(t, err)
	t.Cleanup(l.Close)
	return l
}

func newLog(t *testing.T) *Log { return openLog(t, newStore(t).Dir(ref)) }

// extend writes and syncs what l lacks of want.
func extend(t *testing.T, l *Log, want *waltest.Log) {
	t.Helper()
	must(t, l.Write(want.Bytes[l.End()-origin.Start:]))
	must(t, l.Sync())
}

func requireHolds(t *testing.T, l *Log, want *waltest.Log) {
	t.Helper()
	if l.Flushed() != want.End() || l.End() != want.End() {
		t.Fatalf("the log is flushed to %s and ends at %s, want %s", l.Flushed(), l.End(), want.End())
	}
	got := make([]byte, len(want.Bytes))
	must(t, l.ReadAt(got, origin.Start))
	if !bytes.Equal(got, want.Bytes) {
		t.Fatal("the log holds other bytes")
	}
}

func TestRecoveryEndsAtTheLastWholeRecord(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	l, want := newLog(t), &waltest.Log{}
	for round := range 24 {
		want.Add(rng.IntN(1<<rng.IntN(20)), 'a')
		if round%8 == 7 {
			want.Switch() // The log ends at a segment's end.
		}
		extend(t, l, want)
		_, torn := want.Fork().Add(100+rng.IntN(1<<rng.IntN(21)), 'b')
		must(t, l.Write(torn[:rng.IntN(len(torn)-8)]))
		must(t, l.Sync())
		if l.Flushed() != want.End() {
			t.Fatalf("part of a record moved the flush LSN to %s", l.Flushed())
		}
		l = openLog(t, l.dir)
		requireHolds(t, l, want)
	}
}

// In both tests the new record is as long as the old, so the old one's successors line up.
func TestTruncatedRecordsNeverComeBack(t *testing.T) {
	for _, size := range []int{100, 1500 << 10} {
		l, old := newLog(t), &waltest.Log{}
		old.Add(50, 'a')
		want := old.Fork()
		old.Add(size, 'b')
		old.Add(100, 'c')
		extend(t, l, old)
		must(t, l.Truncate(want.End()))
		want.Add(size, 'd')
		l.filled = ^schemas.LSN(0) // Zeros written ahead must not be what saves it.
		extend(t, l, want)
		requireHolds(t, openLog(t, l.dir), want)
	}
}

func TestRecordsBeyondATornOneNeverComeBack(t *testing.T) {
	l, old := newLog(t), &waltest.Log{}
	want := old.Fork()
	at, _ := old.Add(300<<10, 'b')
	old.Add(100, 'c')
	extend(t, l, old)
	_, err := l.file.WriteAt(make([]byte, 512), int64(at-l.base+1024))
	must(t, err)
	l = openLog(t, l.dir)
	want.Add(300<<10, 'd')
	extend(t, l, want)
	requireHolds(t, openLog(t, l.dir), want)
}

func TestBatchCostsOneSyncAndIsNotFlushedBeforeIt(t *testing.T) {
	l, want, syncs := newLog(t), &waltest.Log{}, 0
	l.datasync = func(int) error { syncs++; return nil }
	for range 10 {
		_, record := want.Add(100, 'a')
		must(t, l.Write(record))
	}
	if l.Flushed() != origin.Start {
		t.Fatalf("flushed to %s before a sync", l.Flushed())
	}
	must(t, l.Sync())
	must(t, l.Sync())
	if requireHolds(t, l, want); syncs != 1 {
		t.Fatalf("%d syncs", syncs)
	}
}

func TestFailedSyncIsNeverRetried(t *testing.T) {
	l, want := newLog(t), &waltest.Log{}
	_, record := want.Add(100, 'a')
	must(t, l.Write(record))
	l.datasync = func(int) error { return unix.EIO }
	first := l.Sync()
	l.datasync = unix.Fdatasync
	_, record = want.Add(100, 'b')
	for _, err := range []error{first, l.Sync(), l.Write(record), l.Truncate(origin.Start)} {
		if !errors.Is(err, ErrDisk) || l.Flushed() != origin.Start {
			t.Fatalf("got %v, flushed to %s", err, l.Flushed())
		}
	}
}

func TestUnsoundWALIsRefusedAndLeavesNoTrace(t *testing.T) {
	l, want := newLog(t), &waltest.Log{}
	_, record := want.Fork().Add(100, 'a')
	record[50]++
	if err := l.Write(record); schemas.CodeOf(err) != schemas.CodeInvalid {
		t.Fatalf("got %v", err)
	}
	want.Add(10, 'b')
	extend(t, l, want)
	requireHolds(t, openLog(t, l.dir), want)
}

func TestMissingCommittedSegmentIsDamage(t *testing.T) {
	l, want := newLog(t), &waltest.Log{}
	want.Add(100, 'a')
	extend(t, l, want)
	must(t, os.Remove(l.path(origin.Start)))
	if _, err := OpenLog(l.dir, origin, origin.Start, want.End()); schemas.CodeOf(err) != schemas.CodeBroken {
		t.Fatalf("got %v", err)
	}
}

func TestPgWaldumpReadsTheSegments(t *testing.T) {
	l, want := newLog(t), &waltest.Log{}
	for range 30 {
		want.Add(100<<10, 'a')
	}
	extend(t, l, want)
	install, err := pgproc.Find(nil, origin.PGVersion)
	must(t, err)
	first, last := l.path(origin.Start), filepath.Base(l.path(want.End()))
	out, err := exec.Command(install.Program("pg_waldump"), "--end", want.End().String(), first, last).CombinedOutput()
	if err != nil || strings.Count(string(out), "NOOP") != 30 {
		t.Fatalf("%v: %s", err, out)
	}
}
