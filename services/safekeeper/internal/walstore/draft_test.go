package walstore

import (
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

func inode(t *testing.T, path string) uint64 {
	info, err := os.Stat(path)
	must(t, err)
	return info.Sys().(*syscall.Stat_t).Ino
}

// afterPowerLoss recovers a copy of the store's timeline, in which each segment holds
// only what was synced.
func afterPowerLoss(t *testing.T, store *Store, synced map[uint64][]byte) (Control, *Log) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(store.Dir(ref))))
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, entry := range entries {
		if name := entry.Name(); segmentName.MatchString(name) {
			must(t, os.WriteFile(filepath.Join(dir, name), synced[inode(t, filepath.Join(store.Dir(ref), name))], filePerm))
		}
	}
	control, err := readControl(dir)
	must(t, err)
	l, err := OpenLog(dir, origin, control.Local, control.State.Commit)
	must(t, err)
	t.Cleanup(l.Close)
	return control, l
}

func TestLossOfPowerDuringAPullLeavesTheOldCopyOrTheNew(t *testing.T) {
	store, old, synced := newStore(t), &waltest.Log{}, map[uint64][]byte{}
	remember := func(path string) (err error) {
		synced[inode(t, path)], err = os.ReadFile(path)
		return err
	}
	old.Add(1100<<10, 'a')
	commit, pulled := old.End(), old.Fork()
	old.Add(100, 'b')
	pulled.Add(1<<20, 'c')
	extend(t, openLog(t, store.Dir(ref)), old)
	for _, at := range []schemas.LSN{origin.Start, commit} {
		must(t, remember(segments{dir: store.Dir(ref), origin: origin}.path(at)))
	}

	found := map[schemas.Term]int{}
	crash := func() {
		control, l := afterPowerLoss(t, store, synced)
		requireHolds(t, l, map[schemas.Term]*waltest.Log{0: old, 7: pulled}[control.State.Term])
		found[control.State.Term]++
	}
	store.datasync = func(fd int) error {
		crash()
		return remember("/proc/self/fd/" + strconv.Itoa(fd))
	}
	store.syncDir = func(string) error {
		crash()
		return nil
	}
	draft, err := store.NewDraft(ref, origin, Floor(origin, commit))
	must(t, err)
	must(t, draft.Inherit(origin.Start))
	must(t, draft.Write(pulled.Bytes[draft.End()-origin.Start:]))
	must(t, draft.Seal(commit))
	must(t, draft.Install(consensus.State{Conf: conf, Term: 7, Commit: commit}, 0))
	if found[0] == 0 || found[7] == 0 {
		t.Fatalf("the syncs found the copies of these terms: %v", found)
	}
	draft.Discard()
	crash()
}

func TestCopyWithAnUnsoundTailIsNotSealed(t *testing.T) {
	log := &waltest.Log{}
	log.Add(500, 'a')
	log.Bytes[300] ^= 1
	draft, err := newStore(t).NewDraft(ref, origin, origin.Start)
	must(t, err)
	defer draft.Discard()
	must(t, draft.Write(log.Bytes))
	requireCode(t, draft.Seal(origin.Start), schemas.CodeUnavailable)
}

func TestFolderKeepsItsIdentityAndItsNode(t *testing.T) {
	dir := t.TempDir()
	store, err := Open(dir, 1)
	must(t, err)
	name, _ := store.Identity()
	must(t, store.Close())
	_, err = Open(dir, 2)
	requireCode(t, err, schemas.CodeConflict)
	store, err = Open(dir, 1)
	must(t, err)
	defer store.Close()
	if again, accepted := store.Identity(); again != name || name == "" || accepted {
		t.Fatalf("%q became %q, %v", name, again, accepted)
	}
}
