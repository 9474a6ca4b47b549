package partition

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// catalogs grants each partition its own txns.
type catalogs struct {
	*fake.Controller
	of [8]*fake.Controller
}

func (c *catalogs) BeginTxn(ctx context.Context, in schemas.BeginTxn) (schemas.TxnGrant, error) {
	return c.of[in.Partition.Index].BeginTxn(ctx, in)
}

func (c *catalogs) CommitTxn(ctx context.Context, in schemas.CommitTxn) (schemas.CommitGrant, error) {
	return c.of[in.Partition.Index].CommitTxn(ctx, in)
}

func (c *catalogs) AcknowledgeTxns(ctx context.Context, in schemas.AcknowledgeTxns) error {
	return c.of[in.Partition.Index].AcknowledgeTxns(ctx, in)
}

// family is a world whose tenant splits. Each partition is attached to the holder, and has a secondary.
type family struct {
	*world
	catalogs *catalogs
	second   *node
	members  []*member // The registered partitions.
}

// member is a partition's row in the catalog.
type member struct {
	schemas.Location
	*fake.Controller
}

// newFamily has a history in layers, a branch, and WAL that is only in memory.
func newFamily(t *testing.T) *family {
	w := quietWorld(t)
	f := &family{world: w, catalogs: &catalogs{Controller: w.controller}}
	for i := range f.catalogs.of {
		f.catalogs.of[i] = &fake.Controller{}
	}
	f.catalogs.of[0], w.env.Controller = w.controller, f.catalogs
	w.restart(func() { w.holder.env.Controller = f.catalogs })
	f.second = w.newSecondary(2)
	f.members = []*member{{w.location(schemas.Attached), w.controller}}
	f.tell(f.members[0])
	f.writeAll(mainID)
	f.fork(childID, f.histories[mainID].head())
	f.writeAll(mainID)
	w.commit()
	f.writeAll(mainID)
	f.writeAll(childID)
	return f
}

func (f *family) writeAll(id schemas.TimelineID) {
	for relation := range toyRelations {
		f.write(id, 40, relation, toyBlocks)
	}
}

func (f *family) replicas() []*node { return []*node{f.holder, f.second} }

// on returns a member's location on a replica.
func (f *family) on(n *node, m *member) schemas.Location {
	location := m.Location
	if location.Settings = f.settings; n != f.holder {
		location.Mode, location.Holder = schemas.Secondary, fmt.Sprint(f.holder.env.Node)
	}
	return location
}

func (f *family) tell(members ...*member) {
	f.Helper()
	for _, n := range f.replicas() {
		for _, m := range members {
			f.must(n.SetLocation(f.Context(), f.on(n, m)))
		}
	}
}

// crashAll restarts both replicas, and gives them their assignments.
func (f *family) crashAll() {
	for _, n := range f.replicas() {
		f.reboot(n, func() {})
		var locations []schemas.Location
		for _, m := range f.members {
			locations = append(locations, f.on(n, m))
		}
		n.Assign(f.Context(), locations)
	}
}

func (f *family) attached(m *member) *Attachment {
	f.Helper()
	a, err := f.holder.ForWrites(m.Partition, m.Ballot)
	f.must(err)
	return a
}

func (f *family) fork(id schemas.TimelineID, at schemas.LSN) {
	f.Helper()
	for _, m := range f.members {
		_, err := f.attached(m).Branch(f.Context(), id, client.BranchOptions{Name: "child", Parent: mainID, At: at, Safekeepers: fake.Route})
		f.must(err)
	}
	f.histories[id] = f.histories[mainID].upTo(at)
}

func (m *member) setSplitting(splitting bool) { m.Splitting, m.Revision = splitting, m.Revision+1 }

func (m *member) child() schemas.PartitionRef { return schemas.ChildOf(m.Partition, m.Count) }

func (m *member) head() schemas.ManifestRef {
	return fake.Read(m.Controller, func(k *fake.Catalog) schemas.ManifestRef { return k.Commits[len(k.Commits)-1].Manifest })
}

func (f *family) learn(m *member) {
	f.Helper()
	m.setSplitting(true)
	for _, n := range f.replicas() {
		fake.Eventually(f, "the child has caught up", func() bool {
			progress, err := n.Learn(f.Context(), f.on(n, m))
			f.must(err)
			return progress.CaughtUp && progress.Base == m.head().Txn
		})
	}
}

func (f *family) sync(m *member) {
	f.Helper()
	fake.Eventually(f, "the child has passed the sync point", func() bool {
		_, err := f.holder.SyncChild(f.Context(), f.on(f.holder, m))
		if !schemas.Retryable(err) {
			f.must(err)
		}
		return err == nil
	})
}

func (f *family) storeCount(m *member) {
	f.Helper()
	for _, n := range f.replicas() {
		f.must(n.StoreCount(f.Context(), f.on(n, m)))
	}
}

func (f *family) refuseReaders(m *member) {
	f.Helper()
	f.must(f.holder.Refuse(f.Context(), f.on(f.holder, m), schemas.MaxRefusal))
}

// register does what the catalog does, and tells no replica.
func (f *family) register(m *member) *member {
	child := &member{m.Location, f.catalogs.of[m.child().Index]}
	child.Partition, child.Ballot = m.child(), m.Ballot+1
	for _, either := range []*member{m, child} {
		either.Count *= 2
		either.setSplitting(false)
	}
	child.Inherit(m.Controller)
	f.members = append(f.members, child)
	return child
}

// phases are the steps of a split, up to the registration.
func (f *family) phases() []func(*member) {
	return []func(*member){f.learn, f.sync, f.storeCount, f.refuseReaders}
}

func (f *family) split(m *member) *member {
	for _, phase := range f.phases() {
		phase(m)
		f.writeAll(mainID)
	}
	child := f.register(m)
	f.tell(child, m)
	return child
}

// checkPages requires that each page is right in the one partition that owns it, and refused in the others.
func (f *family) checkPages(id schemas.TimelineID, lsn schemas.LSN) {
	f.Helper()
	for relation := range toyRelations {
		key, owners := toyKey(relation, 0), 0
		for _, m := range f.members {
			a, err := f.holder.ForReads(m.Partition)
			f.must(err)
			t, err := a.Timeline(id)
			f.must(err)
			f.must(t.Wait(f.Context(), lsn, time.Minute))
			got, err := t.GetRun(f.Context(), nil, key, toyBlocks, lsn)
			if admitted := a.Admit(schemas.HashPage(key.Rel(), 0)) == nil; !admitted && errors.Is(err, kv.ErrForeign) {
				continue
			}
			if owners++; err != nil || !bytes.Equal(got, f.histories[id].upTo(lsn).run(relation, 0, toyBlocks)) {
				f.Fatalf("relation %d is wrong in partition %d, on %s at %s (error: %v)", relation, m.Partition.Index, id, lsn, err)
			}
		}
		if owners != 1 {
			f.Fatalf("%d partitions serve relation %d", owners, relation)
		}
	}
}

// checkHistory reads each timeline at its head, and main at older points too.
func (f *family) checkHistory() {
	f.Helper()
	for id, h := range f.histories {
		f.checkPages(id, h.head())
	}
	h := f.histories[mainID]
	f.checkPages(mainID, h[:len(h)/2].head())
	f.checkPages(mainID, h[:10].head())
}

func (f *family) stateOf(m *member) *remote.State {
	state, err := remote.Load(f.Context(), f.store, m.Partition, new(m.head()))
	f.must(err)
	return state
}

// filesOf returns all that a node's disk has of a partition.
func (f *family) filesOf(n *node, ref schemas.PartitionRef) []string {
	files, err := filepath.Glob(filepath.Join(n.dirOf(ref), "*"))
	f.must(err)
	folders, err := filepath.Glob(filepath.Join(n.env.Dir, "*", folderOf(ref)))
	f.must(err)
	return append(files, folders...)
}

func (f *family) awaitGone(ref schemas.PartitionRef) {
	f.Helper()
	for _, n := range f.replicas() {
		fake.Eventually(f, "the child has left nothing", func() bool { return len(f.filesOf(n, ref)) == 0 })
	}
}

// links counts the layer files that a child has in common with its parent.
func (f *family) links(n *node, parent, child schemas.PartitionRef) (count int) {
	for _, path := range f.filesOf(n, child) {
		own, errOwn := os.Stat(path)
		twin, errTwin := os.Stat(filepath.Join(n.dirOf(parent), filepath.Base(path)))
		if errOwn == nil && errTwin == nil && os.SameFile(own, twin) {
			count++
		}
	}
	return count
}

// sent returns the keys of all PUTs that have part in them.
func (f *family) sent(part string) (keys []string) {
	f.store.With(func(b *fake.Bucket) {
		for key := range b.Puts {
			if strings.Contains(key, part) {
				keys = append(keys, key)
			}
		}
	})
	return keys
}
