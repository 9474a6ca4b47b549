package walstore

import (
	"bytes"
	"hash/crc32"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

func requireCode(t *testing.T, err error, want schemas.Code) {
	t.Helper()
	if schemas.CodeOf(err) != want {
		t.Fatalf("got %v (%s), want %s", err, schemas.CodeOf(err), want)
	}
}

func TestControlFileKeepsEveryField(t *testing.T) {
	store := newStore(t)
	want := Control{Node: 1, Timeline: ref, Origin: origin, State: consensus.State{
		Conf: schemas.Configuration{Generation: 3, Members: conf.Members, NewMembers: []schemas.NodeID{1, 2, 4}},
		Term: 9, VotedFor: 77, Commit: 500, History: consensus.History{{Term: 4, Start: 100}, {Term: 9, Start: 400}},
	}, Horizon: 6, Extent: Extent{Oldest: 1, Local: 2, Offloaded: 3, Partial: Partial{End: 4, Nonce: 5}, Evicted: true}}
	must(t, WriteControl(store.Dir(ref), want))
	if got, err := store.Control(ref); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestDamagedNewerOrForeignControlFileIsRefused(t *testing.T) {
	store := newStore(t)
	path := filepath.Join(store.Dir(ref), controlName)
	sound, err := os.ReadFile(path)
	must(t, err)
	requireRefused := func(data []byte) error {
		t.Helper()
		must(t, os.WriteFile(path, data, filePerm))
		_, err := store.Control(ref)
		requireCode(t, err, schemas.CodeBroken)
		return err
	}
	for i := range sound {
		flipped := bytes.Clone(sound)
		flipped[i] ^= 1
		_, _ = requireRefused(flipped), requireRefused(sound[:i])
	}
	newer := bytes.Clone(sound[:len(sound)-checksumSize])
	be.PutUint32(newer[len(controlMagic):], formatVersion+1)
	if err := requireRefused(be.AppendUint32(newer, crc32.Checksum(newer, castagnoli))); !strings.Contains(err.Error(), "upgrade") {
		t.Fatal(err)
	}
	store.node = 2
	_ = requireRefused(sound)
	must(t, os.Remove(path))
	_, err = store.Control(ref)
	requireCode(t, err, schemas.CodeBroken)
}

func TestTombstoneStopsALateCreation(t *testing.T) {
	store := newStore(t)
	must(t, store.Delete(ref, Tombstone{Generation: conf.Generation}))
	must(t, store.Delete(ref, Tombstone{Generation: conf.Generation - 1}))
	requireCode(t, store.Create(ref, origin, conf), schemas.CodeStale)
	must(t, store.Create(ref, origin, schemas.Configuration{Generation: conf.Generation + 1, Members: conf.Members}))
	_, err := store.Control(ref)
	must(t, err)
}

func TestDeletionThatACrashCutShortIsFinished(t *testing.T) {
	store := newStore(t)
	must(t, writeSealed(filepath.Join(store.tombstones, nameOf(ref)), tombstoneMagic, be.AppendUint32(nil, uint32(conf.Generation))))
	_, err := store.Control(ref)
	requireCode(t, err, schemas.CodeNotFound)
	if _, err := os.Stat(store.Dir(ref)); !os.IsNotExist(err) {
		t.Fatalf("the folder is still there: %v", err)
	}
}
