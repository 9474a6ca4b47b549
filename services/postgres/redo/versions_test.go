package redo_test

import (
	"bytes"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/redo"
	"github.com/pgvarve/varve/services/postgres/wal"
)

func TestScenarioEachRecordOnLaterVersions(t *testing.T) {
	pgtest.OnLater(t, func(t *testing.T) {
		defer clear(replays)
		t.Run("MatchesTheServer", TestRedoWithoutImagesMatchesTheServerAfterEveryRecord)
		t.Run("EveryTypeIsExercised", TestEveryRecordTypeIsExercisedWithoutAnImage)
		t.Run("OtherTypesAreRefused", TestOnlyListedRecordTypesAreAcceptedAndOthersAreNamed)
		t.Run("Images", TestImagesInEveryCompressionRestoreTheServersPages)
		t.Run("Checksums", TestChecksumsMatchTheServers)
		t.Run("RowLock", TestRowLockClearsOnlyTheAllFrozenBit)
		t.Run("NewBitmap", TestHashOverflowPageCanBringANewBitmap)
		t.Run("FreedInMidChain", TestHashPageFreedInMidChainIsUnlinkedFromTheNext)
		t.Run("MovesToItsParent", TestSPGistTupleThatMovesToItsParentsPageIsLinkedThere)
		t.Run("ChangesAreSmall", TestChangesCarryLittleMoreThanTheirBlocksData)
		t.Run("NoAllocation", TestRedoDoesNotAllocate)
		t.Run("DamagedInput", TestDamagedInputNeitherPanicsNorLeavesThePage)
	})
}

// blockIDsOf is blockIDs for any version.
func blockIDsOf(version schemas.PGVersion) map[string][]int {
	ids := maps.Clone(blockIDs)
	if version >= 17 {
		for _, merged := range []string{"Heap2/PRUNE", "Heap2/VACUUM", "Heap2/FREEZE_PAGE"} {
			delete(ids, merged)
		}
		maps.Copy(ids, map[string][]int{"Heap2/PRUNE_ON_ACCESS": {0}, "Heap2/PRUNE_VACUUM_SCAN": {0}, "Heap2/PRUNE_VACUUM_CLEANUP": {0}})
	}
	return ids
}

// mapPages returns the blocks that the test's server adds, if its minor version is recent.
func mapPages(t *testing.T) []string {
	banner, err := exec.Command(pgtest.Install(t).Program("postgres"), "--version").Output()
	must(t, err)
	var major, minor int
	_, err = fmt.Sscanf(string(banner), "postgres (PostgreSQL) %d.%d", &major, &minor)
	if must(t, err); major < 18 || minor < 6 {
		return nil
	}
	return []string{
		"Heap/INSERT/block1", "Heap/DELETE/block1", "Heap/LOCK/block1", "Heap2/MULTI_INSERT/block1",
		"Heap/UPDATE/block2", "Heap/UPDATE/block3", "Heap/HOT_UPDATE/block3",
	}
}

// variantsOf is variants for any version.
func variantsOf(version schemas.PGVersion) []variant {
	const flagsAt, horizon, plans, redirects, dead, unused = 1, 0x08, 0x10, 0x20, 0x40, 0x80
	switch version {
	case 15:
		return variants
	case 16:
		return append(slices.Clone(variants), variant{"Heap2/FREEZE_PAGE", "with several plans", counted(4, 2, 999)})
	}
	return append(slices.DeleteFunc(slices.Clone(variants), func(v variant) bool { return v.record == "Heap2/PRUNE" }),
		variant{"Heap2/PRUNE_ON_ACCESS", "with redirects", flagged(flagsAt, redirects, redirects)},
		variant{"Heap2/PRUNE_VACUUM_SCAN", "that only freezes", flagged(flagsAt, plans|redirects|dead|unused, plans)},
		variant{"Heap2/PRUNE_VACUUM_SCAN", "that only prunes", flagged(flagsAt, plans, 0)},
		variant{"Heap2/PRUNE_VACUUM_SCAN", "with every part", flagged(flagsAt, 0xF8, horizon|plans|redirects|dead|unused)},
		variant{"Heap2/PRUNE_VACUUM_SCAN", "of a table with no index", flagged(flagsAt, redirects|dead|unused, unused)},
		variant{"Heap2/PRUNE_VACUUM_SCAN", "with no horizon", flagged(flagsAt, horizon, 0)})
}

// compressionsOf leaves out those that conda-forge's 16 is built without.
func compressionsOf(version schemas.PGVersion) []string {
	if version == 16 {
		return compressions[:2]
	}
	return compressions
}

// A table of 256 MB has a second page in its map, and an update can name both.
func TestUpdateClearsEachBitOnItsOwnMapPage(t *testing.T) {
	const opUpdate, flagsAt, clearsBoth = 0x20, 7, 0x03
	visibility := schemas.RelTag{Fork: schemas.ForkVisibility}
	full := make([]byte, schemas.PageSize)
	copy(full[lowerAt:], []byte{pageHeaderSize, 0, 0, 0x20, 0, 0x20})
	copy(full[pageHeaderSize:], bytes.Repeat([]byte{0xFF}, schemas.PageSize))
	wantEntries := func(rec *wal.Record, id uint8, entries ...byte) {
		t.Helper()
		want := bytes.Clone(full)
		copy(want[pageHeaderSize:], entries)
		wantPage(t, replayed(t, full, rec, id), want)
	}
	for _, version := range []schemas.PGVersion{17, 18} {
		rec := &wal.Record{Version: version, Rmgr: wal.RmgrHeap, Info: opUpdate, Main: make([]byte, 14)}
		rec.Main[flagsAt] = clearsBoth
		rec.Blocks = []wal.Block{{ID: 0, Number: 1}, {ID: 1, Number: 6}, {ID: 2, Rel: visibility}}
		wantEntries(rec, 2, 0xF3, 0xCF)

		rec.Blocks = []wal.Block{{ID: 0, Number: blocksPerMapPage + 1}, {ID: 1, Number: 6}, {ID: 2, Rel: visibility, Number: 1}, {ID: 3, Rel: visibility}}
		wantEntries(rec, 2, 0xF3, 0xFF)
		wantEntries(rec, 3, 0xFF, 0xCF)

		rec.Blocks[3].Number = 2
		_, _, err := redo.AppendChange(nil, rec, 3)
		wantError(t, err, schemas.CodeBroken, "no such block")
	}
}

// With full_page_writes on, as an imported server has it, the image replaces the list of slots.
func TestVacuumThatLogsAnImageStillReportsRoom(t *testing.T) {
	const opCleanup, hasUnused = 0x30, 0x80
	rec := &wal.Record{Version: 17, Rmgr: wal.RmgrHeap2, Info: opCleanup, Main: []byte{0, hasUnused}, Blocks: []wal.Block{{Data: []byte{2, 0, 5, 0, 9, 0}}}}
	if slots, ok := redo.Vacuumed(rec); slots != 2 || !ok {
		t.Errorf("got %d, %t", slots, ok)
	}
	rec.Blocks[0] = wal.Block{Image: wal.Image{Apply: true}}
	if slots, ok := redo.Vacuumed(rec); slots < 2 || !ok {
		t.Errorf("with an image, got %d, %t", slots, ok)
	}
}
