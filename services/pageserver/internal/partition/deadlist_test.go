package partition

import (
	"encoding/json"
	"fmt"
	"maps"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

func prefixOf(txn schemas.TxnID) string {
	return fmt.Sprintf("tenants/%s/%d/%d/", thePartition.Tenant, thePartition.Index, txn)
}

// sentUnder returns the keys of a txn's PUTs that contain part.
func (w *world) sentUnder(txn schemas.TxnID, part string) (keys []string) {
	w.store.With(func(b *fake.Bucket) {
		for key := range b.History {
			if strings.HasPrefix(key, prefixOf(txn)) && strings.Contains(key, part) {
				keys = append(keys, key)
			}
		}
	})
	return keys
}

func bodyOf[T any](w *world, objects map[string][]byte, key string) T {
	var document struct{ Body T }
	if key != "" {
		w.must(json.Unmarshal(objects[key], &document))
	}
	return document.Body
}

// auditDeadlists checks what vacuum relies on, over all commits so far. Each object that a
// commit wrote or inherited is named by it or dead, and no commit names a dead one.
func (w *world) auditDeadlists() {
	w.Helper()
	commits := w.commits()
	var objects map[string][]byte
	w.store.With(func(b *fake.Bucket) { objects = maps.Clone(b.History) })
	dead, live := map[string]bool{}, map[string]bool{}
	for _, commit := range commits {
		txn := commit.Manifest.Txn
		for _, key := range w.sentUnder(txn, "") {
			live[key] = key != commit.Deadlist
		}
		for _, key := range bodyOf[remote.Deadlist](w, objects, commit.Deadlist).Keys {
			dead[key] = true
		}
		named := map[string]bool{commit.Manifest.Key: true}
		for _, index := range bodyOf[remote.Manifest](w, objects, commit.Manifest.Key).Timelines {
			named[index.Key] = true
			for _, l := range bodyOf[remote.Index](w, objects, index.Key).Layers {
				named[l.Key] = true
			}
		}
		for key := range named {
			if dead[key] || !live[key] {
				w.Fatalf("txn %d names %s, which is dead or belongs to no commit", txn, key)
			}
		}
		for key, isLive := range live {
			if isLive && !named[key] && !dead[key] {
				w.Fatalf("txn %d neither names %s nor has it on its deadlist", txn, key)
			}
		}
		live = named
	}
}
