package pgdata

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/bits"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const maxReported = 10

// standby is a stock PostgreSQL that replays a timeline's log over the folder that was
// imported. No client ever connects, so it sets no hints, and pages need almost no mask.
type standby struct {
	*timeline
	pg     *pgtest.Server
	blocks int // Compared so far.
}

func (tl *timeline) standby() *standby {
	s := &standby{timeline: tl, pg: pgtest.Empty(tl.t)}
	check(s.t, os.Mkdir(s.pg.DataDir, 0o700))
	for files := tar.NewReader(bytes.NewReader(tl.archive)); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		check(s.t, err)
		if header.Typeflag == tar.TypeDir {
			check(s.t, os.Mkdir(s.pg.Home.Path("data", header.Name), 0o700))
			continue
		}
		data, err := io.ReadAll(files)
		check(s.t, err)
		s.write(header.Name, data)
	}
	at := tl.origin.Start - tl.origin.Start%testSegmentSize
	first := s.read("pg_wal/" + wal.SegmentName(at, testSegmentSize))
	for data := range slices.Chunk(append(first[:tl.origin.Start-at], tl.log...), testSegmentSize) {
		s.write("pg_wal/"+wal.SegmentName(at, testSegmentSize), append(data, make([]byte, testSegmentSize-len(data))...))
		at += testSegmentSize
	}
	file, err := control.Parse(s.read(controlPath))
	check(s.t, err)
	file.WALLevel = walLevelMinimal + 1 // pg_resetwal leaves the one that a standby refuses.
	s.write(controlPath, file.Encode())
	s.write("standby.signal", nil)
	check(s.t, s.pg.Home.Chown("data"))
	return s
}

func (s *standby) write(name string, data []byte) {
	check(s.t, os.WriteFile(s.pg.Home.Path("data", name), data, 0o600))
}

func (s *standby) read(name string) []byte {
	data, err := os.ReadFile(s.pg.Home.Path("data", name))
	check(s.t, err)
	return data
}

// compareAt replays through the checkpoint record that starts at lsn: a standby writes
// all its pages only if it has passed one.
func (s *standby) compareAt(lsn, end schemas.LSN) {
	args := []string{"-D", s.pg.Home.Inside("data"), "-h", "", "-k", s.pg.Home.Inside(), "-F"}
	for _, setting := range []string{
		"hot_standby=off", "recovery_target_action=shutdown", "recovery_target_lsn=" + lsn.String(), "wal_recycle=off",
		"allow_in_place_tablespaces=on", "max_prepared_transactions=10",
	} {
		args = append(args, "-c", setting)
	}
	runTool(s.t, s.pg, "postgres", args...)

	then := *s.timeline
	then.head = end
	ours, theirs := then.snapshot(lsn), s.files()
	faults := s.compareRelations(&then, ours, theirs)
	faults = append(faults, compareSmallFiles(ours.files, theirs)...)
	if len(faults) > 0 {
		s.t.Errorf("at %s, %d differences from the standby:\n%s", end, len(faults), strings.Join(faults[:min(len(faults), maxReported)], "\n"))
	}
}

// files returns all that the log decides, and so not the free-space maps.
func (s *standby) files() map[string][]byte {
	files := map[string][]byte{}
	check(s.t, fs.WalkDir(os.DirFS(s.pg.DataDir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		folder, base := path.Dir(name), path.Base(name)
		_, inDatabase := parseDatabasePath(folder)
		rel, _, isRelation := parseRelationName(database{}, base)
		if inDatabase && (isRelation && rel.Fork != schemas.ForkFreeSpace || base == relMapFile) ||
			slices.Contains(slruFolders[:], folder) || folder == twoPhaseFolder || name == originsPath {
			files[name] = s.read(name)
		}
		return nil
	}))
	return files
}

// compareRelations takes the files that it has compared out of theirs.
func (s *standby) compareRelations(then *timeline, ours snapshot, theirs map[string][]byte) (faults []string) {
	sizes := map[schemas.RelTag]schemas.BlockNumber{}
	for _, file := range ours.Relations {
		got := then.pages(file)
		if sizes[file.Tag] = file.Blocks; file.Tag.Fork == schemas.ForkFreeSpace {
			if end := markedEnd(got); end > sizes[withFork(file.Tag, schemas.ForkMain)] {
				faults = append(faults, fmt.Sprintf("%s points past the end, to block %d", file.Path, end-1))
			}
			continue
		}
		want, found := theirs[file.Path]
		if delete(theirs, file.Path); !found || len(got) != len(want) {
			faults = append(faults, fmt.Sprintf("%s has %d blocks, and there %d (exists: %t)", file.Path, file.Blocks, len(want)/schemas.PageSize, found))
			continue
		}
		for at := 0; at < len(got); at += schemas.PageSize {
			s.blocks++
			if diff := pageDifference(got[at:][:schemas.PageSize], want[at:][:schemas.PageSize], file.Tag.Fork); diff != "" {
				faults = append(faults, fmt.Sprintf("block %d of %s: %s", at/schemas.PageSize, file.Path, diff))
			}
		}
	}
	return faults
}

// markedEnd returns one more than the last block for which a small map shows room.
func markedEnd(spaceMap []byte) (end schemas.BlockNumber) {
	leaves := spaceMap[min(len(spaceMap), (spaceLevels-1)*schemas.PageSize):]
	for leaf := range len(leaves) / schemas.PageSize {
		if n := len(bytes.TrimRight(spacePage(leaves[leaf*schemas.PageSize:][:schemas.PageSize]).slots(), "\x00")); n > 0 {
			end = schemas.BlockNumber(leaf*slotsPerPage + n)
		}
	}
	return end
}

// unusedRanges returns a page's free space, and the padding after each of its items.
func unusedRanges(page []byte) [][2]int {
	const pointerSize, offsetMask, lengthShift, alignment = 4, 1<<15 - 1, 17, 8
	lower, upper := int(le.Uint16(page[pageBoundsAt:])), int(le.Uint16(page[pageBoundsAt+2:]))
	ranges := [][2]int{{lower, upper}}
	for at := mapHeaderSize; at < lower; at += pointerSize {
		pointer := int(le.Uint32(page[at:]))
		if start, length := pointer&offsetMask, pointer>>lengthShift; start >= upper && start+length <= len(page) {
			ranges = append(ranges, [2]int{start + length, (start + length + alignment - 1) / alignment * alignment})
		}
	}
	return ranges
}

func pageLSN(page []byte) uint64 { return bits.RotateLeft64(le.Uint64(page), 32) }

// pageDifference allows for three things. Our redo wipes unused bytes, where the server's
// leaves old ones, which its checksum then covers. Ours stamps a page that it marks
// all-visible, which the server's does only for the sake of checksums. And 15.18 flags a
// GiST leaf that has lost tuples, while 15.20 does not, and neither reads the flag.
func pageDifference(got, want []byte, fork schemas.Fork) string {
	const checksumAt, flagsAt, allVisible = 8, 10, 0x04
	if want[flagsAt]&allVisible != 0 && le.Uint16(want[checksumAt:]) == 0 && pageLSN(got) > pageLSN(want) {
		copy(want[:checksumAt], got)
	}
	const gistTag, gistFlagsAt, tuplesDeleted = 0xFF81, schemas.PageSize - 4, 0x04
	if le.Uint16(want[gistFlagsAt+2:]) == gistTag && want[gistFlagsAt] == got[gistFlagsAt]|tuplesDeleted && want[gistFlagsAt] != got[gistFlagsAt] {
		want[gistFlagsAt] = got[gistFlagsAt]
		copy(want[checksumAt:][:2], got[checksumAt:])
	}
	if fork != schemas.ForkVisibility { // Its bits are in what looks like free space.
		for _, unused := range unusedRanges(want) {
			for at := unused[0]; at < unused[1]; at++ {
				if got[at] == 0 && want[at] != 0 {
					want[at] = 0
					copy(want[checksumAt:][:2], got[checksumAt:])
				}
			}
		}
	}
	if bytes.Equal(got, want) {
		return ""
	}
	at := flagsAt
	for at < len(got)-1 && got[at] == want[at] {
		at++
	}
	end := min(at+16, len(got))
	return fmt.Sprintf("the header is %x, not %x; from byte %d it has %x, not %x", got[:mapHeaderSize], want[:mapHeaderSize], at, got[at:end], want[at:end])
}

func compareSmallFiles(ours, theirs map[string][]byte) (faults []string) {
	names := slices.Concat(slices.Collect(maps.Keys(ours)), slices.Collect(maps.Keys(theirs)))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		got, want := ours[name], theirs[name]
		switch folder := path.Dir(name); {
		case path.Base(name) == versionFile:
			continue
		case folder == twoPhaseFolder && want == nil:
			continue // A standby writes out only those prepared before the checkpoint began.
		case slices.Contains(slruFolders[:], folder): // Ours reach further, to a next XID that moves in steps.
			got, want = bytes.TrimRight(got, "\x00"), bytes.TrimRight(want, "\x00")
		}
		if !bytes.Equal(got, want) || ours[name] == nil {
			faults = append(faults, fmt.Sprintf("%s:\n%s", name, difference(string(got), string(want))))
		}
	}
	return faults
}

// eachRecord decodes the log.
func (tl *timeline) eachRecord(visit func(*wal.Record)) {
	decoder := wal.NewDecoder(tl.origin, tl.origin.Start)
	decoder.Feed(tl.log)
	for {
		rec, err := decoder.Next()
		if check(tl.t, err); rec == nil {
			return
		}
		visit(rec)
	}
}

// compareWithStandby does so at the given number of checkpoints, spread out up to the last.
func (tl *timeline) compareWithStandby(t *testing.T, times int) {
	var checkpoints [][2]schemas.LSN
	tl.eachRecord(func(rec *wal.Record) {
		if rec.Rmgr == wal.RmgrXLOG && (rec.Op() == xlogOnlineCheckpoint || rec.Op() == xlogShutdownCheckpoint) {
			checkpoints = append(checkpoints, [2]schemas.LSN{rec.Start, rec.End})
		}
	})
	s, times := tl.standby(), min(times, len(checkpoints))
	for i := 1; i <= times; i++ {
		at := checkpoints[i*len(checkpoints)/times-1]
		s.compareAt(at[0], at[1])
	}
	t.Logf("compared %d blocks at %d LSNs, after %d bytes of WAL", s.blocks, times, len(tl.log))
}
