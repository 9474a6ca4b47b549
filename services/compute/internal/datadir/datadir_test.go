package datadir

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

func TestHoldsTheSnapshotForItsOwner(t *testing.T) {
	inEveryMode(t, func(t *testing.T, mode schemas.DataDirMode) {
		relations := []schemas.RelationFile{
			{Path: tablePath, Blocks: 70}, {Path: "base/5/101_init"}, {Path: "global/1262", Blocks: 2},
			{Path: "pg_tblspc/16400/PG_15_1/5/102_vm", Blocks: 1},
		}
		files := map[string][]byte{"PG_VERSION": []byte("15\n"), "base/5/pg_filenode.map": []byte("map"), "base/6/": nil}
		home := newHome(t)
		dir, data := openDir(t, Config{Home: home, Snapshot: archive(relations, files), Fetch: fetchOriginal, Mode: mode})
		if dir.Snapshot().LSN != 42 || (dir.Notice() != "") != (mode == schemas.DataDirCopy) {
			t.Fatalf("the LSN is %s, and the notice %q", dir.Snapshot().LSN, dir.Notice())
		}
		for _, rel := range relations {
			files[rel.Path] = original(0, int(rel.Blocks))
		}
		uid, _ := home.Owner()
		for name, want := range files {
			var stat unix.Stat_t
			must(t, unix.Stat(data+name, &stat))
			if int(stat.Uid) != uid || stat.Mode&0o077 != 0 {
				t.Errorf("%s belongs to %d, with mode %o", name, stat.Uid, stat.Mode)
			}
			if !strings.HasSuffix(name, "/") {
				file := openFile(t, data+name, 0)
				expectSize(t, file, int64(len(want)))
				expectBytes(t, file, 0, want)
			}
		}
	})
}

func TestSegmentsHoldOneGiB(t *testing.T) {
	for blocks, want := range map[schemas.BlockNumber]map[string]lazy.Segment{
		0:      {"r": {}},
		131072: {"r": {Blocks: 131072}},
		262145: {"r": {Blocks: 131072}, "r.1": {First: 131072, Blocks: 131072}, "r.2": {First: 262144, Blocks: 1}},
	} {
		if got := maps.Collect(segments(schemas.RelationFile{Path: "r", Blocks: blocks})); !maps.Equal(got, want) {
			t.Errorf("%d blocks: got %v, want %v", blocks, got, want)
		}
	}
}

func TestStartOnATerabyteFetchesAndWritesNothing(t *testing.T) {
	withFUSE(t, func(t *testing.T, mode schemas.DataDirMode) {
		var fetches atomic.Int64
		_, data := openTable(t, mode, 1024*segmentBlocks+3, func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
			fetches.Add(1)
			return fetchOriginal(ctx, rel, first, dst)
		})
		local, err := os.ReadDir(data + "../" + blocksFolder)
		must(t, err)
		if fetches.Load() != 0 || len(local) != 0 {
			t.Fatalf("%d fetches and %d local files", fetches.Load(), len(local))
		}
		expectBytes(t, openFile(t, data+tablePath+".7", 0), (segmentBlocks-1)*page, original(8*segmentBlocks-1, 1))
		last := openFile(t, data+tablePath+".1024", 0)
		expectSize(t, last, 3*page)
		expectBytes(t, last, 0, original(1024*segmentBlocks, 3))
	})
}

func TestTruncateThenFallocateReadsZerosThroughTheKernel(t *testing.T) {
	inEveryMode(t, func(t *testing.T, mode schemas.DataDirMode) {
		_, data := openTable(t, mode, 400, fetchOriginal)
		file := openFile(t, data+tablePath, 0)
		expectBytes(t, file, 5*page, original(5, 1))
		must(t, os.Truncate(data+tablePath, 2*page))
		expectSize(t, file, 2*page)
		must(t, unix.Fallocate(int(file.Fd()), 0, 2*page, 398*page))
		expectSize(t, file, 400*page)
		expectBytes(t, file, 0, append(original(0, 2), make([]byte, 398*page)...))
		expectSize(t, openFile(t, data+tablePath, unix.O_TRUNC), 0)
	})
}

func TestRenamedOrUnlinkedFileKeepsItsOwnPages(t *testing.T) {
	withFUSE(t, func(t *testing.T, mode schemas.DataDirMode) {
		_, data := openTable(t, mode, 2000, fetchOriginal)
		must(t, os.Mkdir(data+"base/6", 0o700))
		replaced := openFile(t, data+"base/6/200", unix.O_CREAT)
		writeAt(t, replaced, 0, []byte("replaced"))
		must(t, os.Rename(data+tablePath, data+"base/6/200"))
		moved := openFile(t, data+"base/6/200", 0)
		expectBytes(t, moved, 500*page, original(500, 1))
		expectBytes(t, replaced, 0, []byte("replaced"))
		if err := unix.Rmdir(data + "base/6"); !errors.Is(err, unix.ENOTEMPTY) {
			t.Fatal("removing a full folder gave ", err)
		}

		must(t, os.Remove(data+"base/6/200"))
		reused := openFile(t, data+"base/6/200", unix.O_CREAT|unix.O_EXCL)
		must(t, reused.Truncate(page))
		expectBytes(t, reused, 0, make([]byte, page))
		expectBytes(t, moved, 1500*page, original(1500, 1))

		must(t, errors.Join(moved.Close(), replaced.Close(), reused.Close(), os.RemoveAll(data+"base/6")))
		eventually(t, "the space is freed", func() bool {
			local, err := os.ReadDir(data + "../" + blocksFolder)
			return err == nil && len(local) == 0
		})
	})
}

// Some handles date from before the file was whole and some from after, and others
// are being opened at that very moment. All must open, and see the same bytes.
func TestHandlesAgreeAsAFileBecomesWhole(t *testing.T) {
	withFUSE(t, func(t *testing.T, mode schemas.DataDirMode) {
		const blocks = 600
		_, data := openTable(t, mode, blocks, fetchOriginal)
		early := openFile(t, data+tablePath, 0)
		var openers sync.WaitGroup
		for range 4 {
			openers.Go(func() {
				for range 200 {
					fd, err := unix.Open(data+tablePath, unix.O_RDONLY|unix.O_CLOEXEC, 0)
					if err != nil {
						t.Error(err)
						return
					}
					unix.Close(fd)
				}
			})
		}
		expectBytes(t, early, 0, original(0, blocks))
		openers.Wait()
		late := openFile(t, data+tablePath, 0)
		writeAt(t, late, 10, []byte("late"))
		expectBytes(t, early, 10, []byte("late"))
		writeAt(t, early, 10, []byte("early"))
		expectBytes(t, late, 10, []byte("early"))
		writeAt(t, late, blocks*page, original(0, 1))
		expectSize(t, early, (blocks+1)*page)
		expectBytes(t, early, blocks*page, original(0, 1))
	})
}

func TestWholeFilesBypassTheDaemonInPassthrough(t *testing.T) {
	if !fuseExpected() {
		expectFallback(t)
		return
	}
	dir, data := openTable(t, "", 20, fetchOriginal)
	early := openFile(t, data+tablePath, 0)
	expectBytes(t, early, 0, original(0, 20))
	late := openFile(t, data+tablePath, 0)
	must(t, dir.store.Close()) // The daemon can no longer write for anyone.
	_, earlyErr := early.WriteAt([]byte("x"), 0)
	_, lateErr := late.WriteAt([]byte("x"), 0)
	must(t, errors.Join(early.Close(), late.Close()))
	if earlyErr == nil || (lateErr == nil) != (dir.Mode() == schemas.DataDirPassthrough) {
		t.Fatalf("in mode %s, the early handle gave %v and the late one %v", dir.Mode(), earlyErr, lateErr)
	}
}

func TestFailedFetchIsAnIOErrorAndIsTriedAgain(t *testing.T) {
	withFUSE(t, func(t *testing.T, mode schemas.DataDirMode) {
		var healed atomic.Bool
		_, data := openTable(t, mode, 4, func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
			if !healed.Load() {
				return unix.EINTR // Passed on, this would have PostgreSQL spin.
			}
			return fetchOriginal(ctx, rel, first, dst)
		})
		file := openFile(t, data+tablePath, 0)
		if _, err := unix.Pread(int(file.Fd()), make([]byte, page), 0); !errors.Is(err, unix.EIO) {
			t.Fatal("got ", err)
		}
		healed.Store(true)
		expectBytes(t, file, 0, original(0, 4))
	})
}

func TestBadInputLeavesNothing(t *testing.T) {
	const trailer = 1024
	whole := archive(nil, map[string][]byte{"pg_xact/0000": original(0, 1)}).Bytes()
	refuse := func(context.Context, schemas.RelTag, schemas.BlockNumber, []byte) error {
		return schemas.Errorf(schemas.CodeNotFound, "no such timeline")
	}
	for name, c := range map[string]struct {
		snapshot io.Reader
		mode     schemas.DataDirMode
		want     schemas.Code
	}{
		"unknown mode":        {tableSnapshot(1), "nfs", schemas.CodeInvalid},
		"empty":               {strings.NewReader(""), "", schemas.CodeUnavailable},
		"not an archive":      {bytes.NewReader(original(0, 1)), "", schemas.CodeBroken},
		"cut within a file":   {bytes.NewReader(whole[:len(whole)-trailer-100]), "", schemas.CodeUnavailable},
		"cut between entries": {bytes.NewReader(whole[:len(whole)-trailer]), "", schemas.CodeUnavailable},
		"escaping entry":      {archive(nil, map[string][]byte{"../escaped": nil}), "", schemas.CodeBroken},
		"escaping relation":   {archive([]schemas.RelationFile{{Path: "base/../../escaped"}}, nil), "", schemas.CodeBroken},
		"failed copy":         {tableSnapshot(5000), schemas.DataDirCopy, schemas.CodeNotFound},
	} {
		t.Run(name, func(t *testing.T) {
			home := newHome(t)
			if _, err := Open(t.Context(), Config{Home: home, Snapshot: c.snapshot, Fetch: refuse, Mode: c.mode}); schemas.CodeOf(err) != c.want {
				t.Errorf("got %v, want the code %s", err, c.want)
			}
			if left, err := os.ReadDir(home.Path()); err != nil || len(left) > 0 {
				t.Errorf("left %v (%v)", left, err)
			}
		})
	}
}
