package partition

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// inFamily runs a test in which time passes only while all its goroutines wait.
func inFamily(t *testing.T, test func(f *family, first *member)) {
	synctest.Test(t, func(t *testing.T) {
		f := newFamily(t)
		test(f, f.members[0])
	})
}

func TestSplitsKeepEveryPageAtEveryLSN(t *testing.T) {
	inFamily(t, func(f *family, _ *member) {
		for range 3 {
			for _, m := range f.members {
				f.split(m)
				f.checkHistory()
			}
		}
		for _, m := range f.members {
			fake.Eventually(f, "the store shows the split", func() bool {
				manifest := f.stateOf(m).Manifest
				return manifest.Partition == m.Partition && manifest.Count == 8
			})
		}
		f.reboot(f.holder, f.wipe)
		f.crashAll()
		f.checkHistory()
	})
}

func TestSplitMovesNoData(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		f.checkHistory()
		f.must(func() error { _, err := f.attached(parent).Commit(f.Context()); return err }())
		f.awaitMirrored(f.second)
		f.layerGets()
		uploaded, layers, used := len(f.sent("__")), len(f.stateOf(parent).Layers()), f.holder.library.Used()
		for _, phase := range f.phases() {
			phase(parent)
		}
		if sent := f.sent(parent.child().String()); len(sent) > 0 {
			f.Fatalf("a child that is not registered has written %q", sent)
		}
		child := f.register(parent)
		f.tell(child, parent)
		f.checkHistory()
		for _, n := range f.replicas() {
			if links := f.links(n, parent.Partition, child.Partition); links != layers || n.library.Used() != used {
				f.Errorf("node %d shares %d files of %d, and counts %d bytes for %d", n.env.Node, links, layers, n.library.Used(), used)
			}
		}
		if gets, puts := f.layerGets(), len(f.sent("__"))-uploaded; gets != 0 || puts != 0 || f.txnsIn(schemas.TxnRejectPending) != 0 {
			f.Errorf("%d layers were fetched and %d uploaded, and %d txns rejected", gets, puts, f.txnsIn(schemas.TxnRejectPending))
		}
	})
}

func TestChildThatIsFedNeedsNoSafekeeperAndKeepsItsMemory(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		var cutOff atomic.Bool // Followers that start from then on get nothing.
		f.reboot(f.holder, func() {
			f.holder.env.Follow = func(ctx context.Context, source safekeeper.FollowConfig, deliver func(schemas.LSN, []byte) error) error {
				if cutOff.Load() {
					<-ctx.Done()
				}
				return f.logs.Follow(ctx, source, deliver)
			}
		})
		f.crashAll()
		f.checkHistory()
		cutOff.Store(true)
		parent.setSplitting(true)
		if progress, err := f.holder.Learn(f.Context(), f.on(f.holder, parent)); err != nil || progress.CaughtUp {
			f.Fatalf("a child without the parent's last WAL gives %+v, %v", progress, err)
		}
		f.sync(parent)
		synctest.Wait()
		f.writeAll(mainID)
		f.writeAll(childID)
		synctest.Wait()
		f.tell(f.register(parent), parent)
		f.checkHistory()
	})
}

func TestParentServesAllPagesUntilItHearsOfTheRegistration(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		a := f.attached(parent)
		for _, phase := range f.phases() {
			if phase(parent); a.Share().Count != 1 {
				f.Fatal("the parent has given up pages")
			}
		}
		_, err := f.holder.ForReads(parent.child())
		f.wantError(err, schemas.CodeUnavailable, "not loaded")
		time.Sleep(schemas.MaxRefusal / 2)
		f.refuseReaders(parent) // A retry must not lengthen it.
		if a.Version() != refusingVersion {
			f.Fatalf("the version is %d during the refusal", a.Version())
		}
		time.Sleep(schemas.MaxRefusal/2 + time.Millisecond)
		if f.writeAll(mainID); a.Version() != 0 {
			f.Fatalf("the version is %d after the refusal", a.Version())
		}
		f.checkHistory()

		f.refuseReaders(parent)
		f.tell(f.register(parent), parent)
		for range 2 {
			if a.Version() != 1 {
				f.Fatalf("the version is %d after the split", a.Version())
			}
			time.Sleep(schemas.MaxRefusal)
		}
	})
}

func TestChildServesBeforeTheControllerGivesItATxn(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		f.learn(parent)
		child := f.register(parent)
		child.With(func(k *fake.Catalog) { k.Down = true })
		f.wantError(f.holder.SetLocation(f.Context(), f.on(f.holder, child)), schemas.CodeUnavailable, "begin a txn")
		f.tell(parent)
		f.writeAll(mainID)
		f.checkHistory()
		_, err := f.holder.ForWrites(child.Partition, child.Ballot)
		f.wantError(err, schemas.CodeUnavailable, "still loading")
	})
}

func TestChildDeniesNoBranchUntilItHasItsBase(t *testing.T) {
	early, late, never := schemas.TimelineID{3}, schemas.TimelineID{4}, schemas.TimelineID{5}
	inFamily(t, func(f *family, parent *member) {
		f.learn(parent)
		f.fork(early, f.histories[mainID].head())
		synctest.Wait() // The child pauses after each lesson, and so misses the next branch.
		f.fork(late, f.histories[mainID].head())
		child := f.register(parent)
		child.With(func(k *fake.Catalog) { k.Down = true })
		f.wantError(f.holder.SetLocation(f.Context(), f.on(f.holder, child)), schemas.CodeUnavailable, "begin a txn")
		a, err := f.holder.ForReads(child.Partition)
		f.must(err)
		_, err = a.TimelineForReads(f.Context(), late)
		f.wantError(err, schemas.CodeUnavailable, "has no timeline")

		child.With(func(k *fake.Catalog) { k.Down = false })
		fake.Eventually(f, "the child has its txn", func() bool { return f.holder.SetLocation(f.Context(), f.on(f.holder, child)) == nil })
		f.tell(child, parent)
		f.checkHistory()

		_, err = f.attached(f.split(child)).Timeline(never) // This one keeps what it has learnt.
		f.wantError(err, schemas.CodeNotFound, "has no timeline")
	})
}

func TestSplitGoesOnAfterARestartAtAnyStep(t *testing.T) {
	for crash := range 7 {
		t.Run(fmt.Sprint(crash), func(t *testing.T) {
			inFamily(t, func(f *family, parent *member) {
				var child *member
				steps := append(f.phases(), func(*member) { child = f.register(parent) }, func(*member) { f.tell(child) }, func(*member) { f.tell(parent) })
				for i, step := range steps {
					step(parent)
					if f.writeAll(mainID); i == crash {
						f.crashAll()
						f.checkHistory()
					}
				}
				f.checkHistory()
				if f.links(f.holder, parent.Partition, child.Partition) == 0 {
					f.Error("the child shares no file")
				}
			})
		})
	}
}

func TestStoredCountOutlastsARestartWithNoController(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		f.learn(parent)
		f.storeCount(parent)
		for _, n := range f.replicas() {
			used := n.library.Used()
			f.reboot(n, func() {})
			if t, _ := n.find(parent.child()); t == nil || t.location.Count != 2 || n.library.Used() != used {
				f.Fatalf("node %d has resumed %+v, and counts %d bytes for %d", n.env.Node, t, n.library.Used(), used)
			}
		}
	})
}

func TestCancelLeavesNothingOfTheChildAtAnyStep(t *testing.T) {
	for cancel := range 8 {
		t.Run(fmt.Sprint(cancel), func(t *testing.T) {
			inFamily(t, func(f *family, parent *member) {
				other := f.on(f.second, parent)
				other.Partition.Tenant, other.Partition.Index, other.Count = schemas.TenantID{2}, 1, 2
				f.must(f.holder.SetLocation(f.Context(), other))
				for _, phase := range f.phases()[:cancel%4+1] {
					phase(parent)
				}
				late := f.on(f.holder, parent)
				if parent.setSplitting(false); cancel < 4 {
					f.tell(parent)
					if len(f.filesOf(f.holder, other.Partition)) == 0 {
						f.Error("another tenant's partition has gone")
					}
				} else {
					f.crashAll() // Neither has heard of the cancel.
				}
				_, err := f.holder.Learn(f.Context(), late)
				f.wantError(err, schemas.CodeStale, "past revision")
				f.awaitGone(parent.child())
				if f.checkHistory(); f.attached(parent).Version() != 0 || f.holder.library.Used() != f.bytesOnDisk(f.holder) {
					f.Errorf("the version is %d, and %d bytes count for %d", f.attached(parent).Version(), f.holder.library.Used(), f.bytesOnDisk(f.holder))
				}
				f.split(parent)
				f.checkHistory()
			})
		})
	}
}

func TestNewBallotDiscardsTheChildren(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		f.learn(parent)
		f.storeCount(parent)
		former, late := f.holder, f.on(f.holder, parent)
		f.holder, f.second = f.second, f.holder
		parent.Ballot, parent.Revision = parent.Move(f.holder.env.Node), parent.Revision+1
		f.tell(parent)
		f.wantError(former.Refuse(f.Context(), late, time.Second), schemas.CodeStale, "past revision")
		synctest.Wait()
		for _, n := range f.replicas() {
			status, err := n.Status(parent.child())
			f.must(err)
			if _, err := readBookmark(n.partitions[parent.child()].bookmarks.dir); err == nil || status.Ballot != parent.Ballot {
				f.Errorf("node %d has kept the child of ballot %d", n.env.Node, late.Ballot)
			}
		}
		f.split(parent)
		f.checkHistory()
	})
}

func TestChildHasTheBranchesOfTheMomentOfItsRegistration(t *testing.T) {
	early, late := schemas.TimelineID{3}, schemas.TimelineID{4}
	inFamily(t, func(f *family, parent *member) {
		f.learn(parent)
		f.fork(early, f.histories[mainID].head())
		f.writeAll(early)
		f.must(f.attached(parent).DeleteTimeline(f.Context(), childID))
		delete(f.histories, childID)
		f.sync(parent)
		f.fork(late, f.histories[mainID][:50].head())
		child := f.register(parent)
		f.tell(child, parent)
		f.writeAll(late)
		f.checkHistory()
		_, err := f.attached(child).Branch(f.Context(), childID, client.BranchOptions{Parent: mainID, At: f.histories[mainID].head()})
		f.wantError(err, schemas.CodeConflict, "has been deleted")
	})
}

func TestChildThatWaitsLongKeepsOnlyTheWALSinceTheLastCommit(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		f.learn(parent)
		for range 3 {
			f.churn(mainID)
			time.Sleep(2 * time.Minute) // Both flush.
		}
		f.must(f.attached(parent).Compact(f.Context()))
		time.Sleep(time.Second)
		if got, want := f.holder.library.Used(), f.bytesOnDisk(f.holder); got != want {
			f.Errorf("the disk holds %d bytes, and the parent's layers are %d", got, want)
		}
	})
}

func TestChildInheritsCutoffsAndLeases(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		f.settings = &schemas.TenantSettings{}
		f.tell(parent)
		leased := f.churn(mainID)
		f.must(f.attached(parent).Lease(mainID, "export", leased, time.Hour))
		f.churn(mainID)
		f.must(f.attached(parent).Compact(f.Context()))
		child := f.split(parent)
		f.wantError(f.attached(child).Lease(mainID, "late", leased-recordSize, time.Minute), schemas.CodeInvalid, "too old")
		for _, m := range f.members {
			m.With(func(k *fake.Catalog) { k.Floors = map[schemas.TimelineID]schemas.LSN{mainID: 1 << 40} })
			f.must(f.attached(m).Compact(f.Context()))
		}
		f.checkPages(mainID, leased)
		f.checkPages(childID, f.histories[childID].head())
	})
}

func TestParentThatHasNotHeardOfItsChildKeepsTheChildsBaseReadable(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		f.settings = &schemas.TenantSettings{}
		f.learn(parent)
		base := f.stateOf(f.register(parent)).Indexes[mainID].Consistent
		f.churn(mainID)
		f.must(f.attached(parent).Compact(f.Context()))
		f.checkAll(mainID, base)
	})
}

func TestStepsOfASplitRefuseBadInput(t *testing.T) {
	inFamily(t, func(f *family, parent *member) {
		ctx := f.Context()
		f.wantError(f.holder.StoreCount(ctx, f.on(f.holder, parent)), schemas.CodeInvalid, "is not being split")
		parent.setSplitting(true)
		full := f.on(f.holder, parent)
		full.Count = schemas.MaxPartitions
		f.wantError(f.holder.StoreCount(ctx, full), schemas.CodeInvalid, "below 256")
		f.wantError(f.holder.Refuse(ctx, f.on(f.holder, parent), time.Hour), schemas.CodeInvalid, "at most 5s")
		f.wantError(f.second.Refuse(ctx, f.on(f.second, parent), time.Second), schemas.CodeInvalid, "only a secondary")

		late := f.on(f.holder, parent)
		child := f.register(parent)
		f.tell(child) // The parent has yet to hear.
		f.wantError(f.holder.StoreCount(ctx, late), schemas.CodeStale, "registered or discarded")
		f.reboot(f.holder, func() {})
		f.wantError(f.holder.StoreCount(ctx, late), schemas.CodeStale, "registered or discarded")
		synctest.Wait()
		f.attached(child)
	})
}
