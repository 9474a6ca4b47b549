package partition

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

var (
	thePartition = schemas.PartitionRef{Tenant: schemas.TenantID{1}}
	mainID       = schemas.TimelineID{1}
	childID      = schemas.TimelineID{2}
)

// world is a partition with an imported timeline, and all that surrounds it.
type world struct {
	*testing.T
	random     *rand.Rand
	env        Env
	controller *fake.Controller
	store      *fake.Store
	logs       *fake.Logs
	histories  map[schemas.TimelineID]history
	holder     *node
	ballot     schemas.Ballot
	revision   schemas.Revision
	settings   *schemas.TenantSettings
	reachable  sync.Map // The *Set of each node, by its id as text.
}

type node struct{ *Set }

// roomy is a checkpoint distance that no test reaches.
const roomy = 1 << 30

func newWorld(t *testing.T, seed uint64, checkpointDistance, memoryBudget int64) *world {
	w := &world{
		T: t, random: rand.New(rand.NewPCG(seed, 0)), controller: &fake.Controller{}, store: fake.NewStore(t),
		logs: fake.NewLogs(1001), histories: map[schemas.TimelineID]history{mainID: nil},
	}
	w.env = Env{Store: w.store, Controller: w.controller, Follow: w.logs.Follow, Format: toy{}, MemoryBudget: memoryBudget, CheckpointDistance: checkpointDistance}
	w.env.Heatmap = w.heatmap
	w.moveTo(w.newNode(1))
	_, err := w.attachment().Import(t.Context(), mainID, client.ImportOptions{Name: "main", Safekeepers: fake.Route}, nil)
	w.must(err)
	return w
}

func quietWorld(t *testing.T) *world { return newWorld(t, 1, roomy, roomy) }

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) wantError(err error, code schemas.Code, text string) {
	w.Helper()
	if schemas.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		w.Fatalf("got %q error %v, want %q with %q", schemas.CodeOf(err), err, code, text)
	}
}

func (w *world) newNode(id schemas.NodeID) *node {
	env := w.env
	env.Node, env.Dir = id, w.TempDir()
	n := &node{NewSet(env)}
	w.reachable.Store(fmt.Sprint(id), n.Set)
	w.Cleanup(func() { n.Close() })
	n.Assign(w.Context(), nil)
	return n
}

func (w *world) heatmap(_ context.Context, holder string, ref schemas.PartitionRef) (client.Heatmap, error) {
	set, ok := w.reachable.Load(holder)
	if !ok {
		return client.Heatmap{}, schemas.Errorf(schemas.CodeUnavailable, "node %s is out of reach", holder)
	}
	a, err := set.(*Set).ForReads(ref)
	if err != nil {
		return client.Heatmap{}, err
	}
	return a.Heatmap()
}

func (w *world) location(mode schemas.LocationMode) schemas.Location {
	w.revision++
	return schemas.Location{Partition: thePartition, Count: 1, Mode: mode, Ballot: w.ballot, Revision: w.revision, Settings: w.settings}
}

func (w *world) moveTo(n *node) {
	w.holder, w.ballot = n, w.controller.Move(n.env.Node)
	w.must(n.SetLocation(w.Context(), w.location(schemas.Attached)))
}

// restart stops the holder, which commits nothing, and runs meanwhile before it starts again.
func (w *world) restart(meanwhile func()) {
	w.reboot(w.holder, meanwhile)
	w.holder.Assign(w.Context(), []schemas.Location{w.location(schemas.Attached)})
}

// reboot restarts a node, which then has yet to hear from the controller.
func (w *world) reboot(n *node, meanwhile func()) {
	n.Close()
	meanwhile()
	n.Set = NewSet(n.env)
	w.reachable.Store(fmt.Sprint(n.env.Node), n.Set)
}

func (w *world) wipe() { w.must(os.RemoveAll(w.holder.env.Dir)) }

func (w *world) attachment() *Attachment {
	w.Helper()
	a, err := w.holder.ForWrites(thePartition, w.ballot)
	w.must(err)
	return a
}

func (w *world) append(id schemas.TimelineID, records ...record) {
	wal, err := binary.Append(nil, binary.BigEndian, records)
	w.must(err)
	w.logs.Append(id, w.histories[id].head(), wal)
	w.histories[id] = append(w.histories[id], records...)
}

// write appends random records for the first spread blocks of a relation.
func (w *world) write(id schemas.TimelineID, count, relation, spread int) {
	records := make([]record, count)
	for i := range records {
		records[i] = record{Op: opChange, Relation: uint8(relation), Block: uint16(w.random.IntN(spread)), Fill: w.random.Uint32()}
		if spread > 1 && w.random.IntN(8) == 0 {
			records[i].Op = opImage
		}
	}
	w.append(id, records...)
}

func (w *world) read(n *node, id schemas.TimelineID, lsn schemas.LSN, relation, first, count int) ([]byte, error) {
	a, err := n.ForReads(thePartition)
	if err != nil {
		return nil, err
	}
	t, err := a.TimelineForReads(w.Context(), id)
	if err != nil {
		return nil, err
	}
	if err := t.Wait(w.Context(), lsn, time.Minute); err != nil {
		return nil, err
	}
	return t.GetRun(w.Context(), nil, toyKey(relation, first), count, lsn)
}

func (w *world) checkRun(n *node, id schemas.TimelineID, lsn schemas.LSN, relation, first, count int) {
	w.Helper()
	if w.histories[id].upTo(lsn).dropped(relation) {
		return
	}
	got, err := w.read(n, id, lsn, relation, first, count)
	if a, _ := n.ForReads(thePartition); a != nil && !(toy{}).Keeps(a.Share(), toyKey(relation, first)) {
		if !errors.Is(err, kv.ErrForeign) {
			w.Fatalf("relation %d is another partition's, but a read of it gave %d bytes and %v", relation, len(got), err)
		}
		return
	}
	if err != nil || !bytes.Equal(got, w.histories[id].upTo(lsn).run(relation, first, count)) {
		w.Fatalf("%d blocks from %d of relation %d are wrong on %s at %s (error: %v)", count, first, relation, id, lsn, err)
	}
}

// check compares all of a timeline's head with its history.
func (w *world) check(n *node, id schemas.TimelineID) {
	w.Helper()
	for relation := range toyRelations {
		w.checkRun(n, id, w.histories[id].head(), relation, 0, toyBlocks)
	}
}

// commit commits all of main's WAL.
func (w *world) commit() schemas.ManifestRef {
	w.Helper()
	w.check(w.holder, mainID)
	manifest, err := w.attachment().Commit(w.Context())
	w.must(err)
	return manifest
}

func (w *world) branch(id, parent schemas.TimelineID, at schemas.LSN) (schemas.LogOrigin, error) {
	origin, err := w.attachment().Branch(w.Context(), id, client.BranchOptions{Name: "child", Parent: parent, At: at, Safekeepers: fake.Route})
	if _, exists := w.histories[id]; err == nil && !exists {
		w.histories[id] = w.histories[parent].upTo(at)
	}
	return origin, err
}

func (w *world) status(n *node) client.Status {
	w.Helper()
	status, err := n.Status(thePartition)
	w.must(err)
	return status
}

func (w *world) commits() []schemas.CommitTxn {
	return fake.Read(w.controller, func(k *fake.Catalog) []schemas.CommitTxn { return k.Commits })
}

func (w *world) txnsIn(state schemas.TxnState) (count int) {
	w.controller.With(func(k *fake.Catalog) {
		for _, txn := range k.Txns {
			if txn.State == state {
				count++
			}
		}
	})
	return count
}

// layerGets counts the downloads of layers since the last call.
func (w *world) layerGets() (count int) {
	w.store.With(func(b *fake.Bucket) {
		for key, gets := range b.Gets {
			if strings.Contains(key, "__") {
				count += gets
			}
		}
		clear(b.Gets)
	})
	return count
}

func (w *world) localFiles(n *node) []string {
	files, err := filepath.Glob(filepath.Join(n.dirOf(thePartition), "*"))
	w.must(err)
	return files
}

// stateFiles returns a node's bookmark and its copies of documents.
func (w *world) stateFiles(n *node) []string {
	documents, err := filepath.Glob(filepath.Join(n.env.Dir, statesDir, "*", documentsDir, "*"))
	w.must(err)
	return append(documents, w.bookmarkPath(n))
}

func (w *world) bookmarkPath(n *node) string {
	return filepath.Join(n.env.Dir, statesDir, folderOf(thePartition), bookmarkFile)
}

func (w *world) calls() int {
	return fake.Read(w.controller, func(k *fake.Catalog) int { return k.Calls })
}

// vacuum deletes what the committed deadlists name.
func (w *world) vacuum() {
	for _, commit := range w.commits() {
		var stored struct{ Body remote.Deadlist }
		w.store.With(func(b *fake.Bucket) {
			if raw := b.Objects[commit.Deadlist]; raw != nil {
				w.must(json.Unmarshal(raw, &stored))
				stored.Body.Keys = append(stored.Body.Keys, commit.Deadlist)
			}
		})
		w.must(w.store.Delete(w.Context(), stored.Body.Keys))
	}
}

func (w *world) flipByte(path string, offset int) {
	data, err := os.ReadFile(path)
	w.must(err)
	data[offset] ^= 1
	w.must(os.WriteFile(path, data, 0o600))
}
