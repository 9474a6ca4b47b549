package partition

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// forgetfulWorld keeps no history but for branches and leases.
func forgetfulWorld(t *testing.T) *world {
	w := quietWorld(t)
	w.set(schemas.TenantSettings{})
	return w
}

func (w *world) set(settings schemas.TenantSettings) {
	w.settings = &settings
	w.must(w.holder.SetLocation(w.Context(), w.location(schemas.Attached)))
}

func (w *world) loaded(id schemas.TimelineID) *timeline.Timeline {
	t, err := w.attachment().Timeline(id)
	w.must(err)
	return t
}

func (w *world) compact() {
	w.Helper()
	for id, h := range w.histories {
		if t, err := w.attachment().Timeline(id); err == nil {
			w.must(t.Wait(w.Context(), h.head(), time.Minute))
		}
	}
	w.must(w.attachment().Compact(w.Context()))
}

// churn rewrites all of a timeline several times over, and returns its head.
func (w *world) churn(id schemas.TimelineID) schemas.LSN {
	for relation := range toyRelations {
		w.write(id, 400, relation, toyBlocks)
		w.append(id, slices.Repeat([]record{{Op: opCreate, Relation: uint8(relation), Fill: importedFill}}, 3)...)
		w.write(id, 100, relation, toyBlocks)
	}
	w.check(w.holder, id)
	return w.histories[id].head()
}

func (w *world) checkAll(id schemas.TimelineID, lsn schemas.LSN) {
	w.Helper()
	for relation := range toyRelations {
		w.checkRun(w.holder, id, lsn, relation, 0, toyBlocks)
	}
}

func (w *world) committed() *remote.State {
	commits := w.commits()
	state, err := remote.Load(w.Context(), w.store, thePartition, &commits[len(commits)-1].Manifest)
	w.must(err)
	return state
}

func (w *world) committedNames(id schemas.TimelineID) (names []layer.Name) {
	for _, l := range w.committed().Indexes[id].Layers {
		names = append(names, l.Name)
	}
	return names
}

func (w *world) wantImagesOnly(id schemas.TimelineID, lsns ...schemas.LSN) {
	w.Helper()
	var want []layer.Name
	for _, lsn := range lsns {
		want = append(want, layer.ImageName(layer.AllKeys(), lsn))
	}
	if got := w.committedNames(id); !slices.Equal(got, want) {
		w.Fatalf("%s has the layers %v, want %v", id, got, want)
	}
}

func TestBacklogIsMergedByKeyRangeInTheBackground(t *testing.T) {
	w := newWorld(t, 1, 64<<10, roomy)
	for i := range 3 * timeline.MergeAt {
		w.write(mainID, 300, i%toyRelations, toyBlocks)
		w.commit()
	}
	fake.Eventually(t, "L1 layers, and images over them, are committed", func() bool {
		names := w.committedNames(mainID)
		return w.loaded(mainID).Backlog() < timeline.MergeAt &&
			slices.ContainsFunc(names, func(n layer.Name) bool { return !n.Image && n.Keys.Start != schemas.Key{} }) &&
			slices.ContainsFunc(names, func(n layer.Name) bool { return n.Image && n.Start > toyStart })
	})
	for lsn := toyStart; lsn < w.histories[mainID].head(); lsn += 5000 {
		w.checkAll(mainID, lsn)
	}
}

func TestCutoffFollowsWhicheverSettingKeepsMore(t *testing.T) {
	w := quietWorld(t)
	head := w.churn(mainID)
	for _, step := range []struct {
		settings schemas.TenantSettings
		want     schemas.LSN
	}{
		{schemas.TenantSettings{GCHorizon: roomy}, toyStart},
		{schemas.TenantSettings{PITR: 4000 * time.Hour}, toyNow - 4000},
		{schemas.TenantSettings{GCHorizon: 1001}, head - 1008}, // The end of a record.
		{schemas.DefaultSettings(), head - 1008},
	} {
		w.set(step.settings)
		w.compact()
		if got := w.loaded(mainID).Cutoff(); got != step.want || w.committed().Manifest.Settings != step.settings {
			t.Fatalf("with %+v the cutoff is %s, want %s; the manifest has %+v", step.settings, got, step.want, w.committed().Manifest.Settings)
		}
		w.checkAll(mainID, step.want)
	}
}

func TestLSNBelowTheCutoffIsRefusedWithTheOldestLSNAndTime(t *testing.T) {
	w := forgetfulWorld(t)
	head := w.churn(mainID)
	w.compact()
	w.wantImagesOnly(mainID, head)
	w.restart(w.vacuum)
	want := fmt.Sprintf("history starts at %s, %s", head, schemas.FormatTime(w.committed().Indexes[mainID].Cutoff.Time))
	_, err := w.read(w.holder, mainID, head-1, 0, 0, 1)
	w.wantError(err, schemas.CodeInvalid, want)
	_, err = w.branch(childID, mainID, head-1)
	w.wantError(err, schemas.CodeInvalid, want)
	w.wantError(w.attachment().Lease(mainID, "late", head-1, time.Minute), schemas.CodeInvalid, want)
}

func TestLeaseHoldsTheCutoffUntilItRunsOut(t *testing.T) {
	w := forgetfulWorld(t)
	leased := w.churn(mainID)
	w.must(w.attachment().Lease(mainID, "endpoint", leased, time.Hour))
	w.churn(mainID)
	w.compact()
	w.checkAll(mainID, leased)

	w.must(w.attachment().Lease(mainID, "endpoint", leased, 0))
	w.compact()
	w.wantImagesOnly(mainID, w.histories[mainID].head())
}

func TestHistoryCollapsesToImagesThatChildrenStillRead(t *testing.T) {
	w := forgetfulWorld(t)
	at := w.churn(mainID)
	w.churn(mainID)
	head := w.churn(mainID)
	_, err := w.branch(childID, mainID, at)
	w.must(err)
	w.restart(w.wipe) // The child has not been read, or written, since it was loaded.
	w.compact()
	w.wantImagesOnly(mainID, at, head)
	w.check(w.holder, childID)

	w.churn(childID)
	w.compact()
	w.wantImagesOnly(mainID, head)
	w.restart(func() { w.wipe(); w.vacuum() })
	w.check(w.holder, childID)
}

// hooked is a toy that lets a test act in the middle of a call.
type hooked struct {
	toy
	beforeRecordAt func(at schemas.LSN)
}

func (h hooked) RecordAt(ctx context.Context, t *timeline.Timeline, at schemas.LSN) (start, end schemas.LSN, err error) {
	h.beforeRecordAt(at)
	return h.toy.RecordAt(ctx, t, at)
}

func TestBranchPointSurvivesGCWhileTheBranchIsMade(t *testing.T) {
	w := forgetfulWorld(t)
	at, armed := w.churn(mainID), true
	w.churn(mainID)
	w.holder.env.Format = hooked{beforeRecordAt: func(lsn schemas.LSN) {
		if lsn == at && armed {
			armed = false
			w.compact()
		}
	}}
	w.restart(func() {})
	_, err := w.branch(childID, mainID, at)
	w.must(err)
	w.compact()
	w.check(w.holder, childID)
}

func TestDroppedRelationIsFreedOnlyThroughTheDeadlist(t *testing.T) {
	w := forgetfulWorld(t)
	w.append(mainID, record{Op: opCreate, Relation: 1, Fill: 299})
	w.compact()
	before := w.committed().Layers()[0]
	w.append(mainID, record{Op: opDrop, Relation: 1})
	w.compact()
	after := w.committed().Layers()
	if _, err := w.read(w.holder, mainID, w.histories[mainID].head(), 1, 0, 1); !errors.Is(err, kv.ErrNotFound) || len(after) != 1 || after[0].Size > before.Size/5 {
		t.Fatalf("%d bytes became %+v, and the dropped relation gives: %v", before.Size, after, err)
	}
	if _, err := w.store.Get(t.Context(), before.Key); err != nil {
		t.Fatalf("the pageserver deleted a committed layer itself: %v", err)
	}
	w.vacuum()
	w.store.With(func(b *fake.Bucket) {
		if len(b.Objects) != 3 {
			t.Errorf("%d objects are left, want a manifest, an index and a layer", len(b.Objects))
		}
	})
	w.restart(w.wipe)
	w.check(w.holder, mainID)
}

func TestRejectedNodeCannotCommitItsCompaction(t *testing.T) {
	w := forgetfulWorld(t)
	w.churn(mainID)
	w.commit()
	paused := w.attachment()
	w.moveTo(w.newNode(2))
	w.wantError(paused.Compact(t.Context()), schemas.CodeStale, "rejected")
	w.vacuum()
	w.checkAll(mainID, toyStart+800)
}

// The read starts on the child's old layers, which lead to the parent's. By the time it
// gets there, the child has images of its own, and the parent has dropped those.
func TestReadThatCompactionOvertakesIsRight(t *testing.T) {
	w := forgetfulWorld(t)
	_, err := w.branch(childID, mainID, toyStart)
	w.must(err)
	w.churn(mainID)
	w.append(childID, record{Op: opChange})
	w.append(childID, slices.Repeat([]record{{Op: opCreate, Relation: 1}}, 50)...)
	w.check(w.holder, childID)
	w.commit()

	overtaken := &overtakenContext{Context: t.Context(), overtake: func() {
		w.compact()
		w.wantImagesOnly(mainID, w.histories[mainID].head())
	}}
	w.restart(w.wipe)
	got, err := w.loaded(childID).GetRun(overtaken, nil, toyKey(0, 0), 2, w.histories[childID].head())
	if err != nil || !overtaken.done || !slices.Equal(got, w.histories[childID].run(0, 0, 2)) {
		t.Fatalf("the read is wrong, or was not overtaken (error: %v)", err)
	}
}

// Ingest reads too, and would stop for good at such an error.
func TestReadOutlivesTheVacuumOfItsLayers(t *testing.T) {
	w := forgetfulWorld(t)
	w.churn(mainID)
	w.commit()
	w.append(mainID, record{Op: opChange})
	w.commit()
	w.restart(w.wipe)
	head := w.histories[mainID].head()
	overtaken := &overtakenContext{Context: t.Context(), overtake: func() {
		w.compact()
		w.wantImagesOnly(mainID, head)
		w.vacuum()
	}}
	got, err := w.loaded(mainID).GetRun(overtaken, nil, toyKey(0, 0), 2, head)
	if err != nil || !overtaken.done || !slices.Equal(got, w.histories[mainID].run(0, 0, 2)) {
		t.Fatalf("the read is wrong, or was not overtaken (error: %v)", err)
	}
}

// overtakenContext runs a function when its user first waits, as for a download.
type overtakenContext struct {
	context.Context
	overtake func()
	done     bool
}

func (c *overtakenContext) Done() <-chan struct{} {
	if !c.done {
		c.done = true
		c.overtake()
	}
	return c.Context.Done()
}
