package partition

import (
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
)

func TestBranchCommitsItsParentThroughTheBranchPoint(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 5000, 0, toyBlocks)
	at := w.histories[mainID].head() - recordSize
	origin, err := w.branch(childID, mainID, at+3) // While the pageserver lags.
	w.must(err)
	if lsns := w.commits()[1].RemoteConsistent; origin.Start != at || lsns[childID] != at || lsns[mainID] < at {
		t.Fatalf("a branch at %s starts at %s, and committed %v", at, origin.Start, lsns)
	}
	// The child must not depend on its parent's WAL being ingested again.
	w.restart(func() {
		w.wipe()
		w.holder.env.Follow = fake.NewLogs(1).Follow
	})
	w.check(w.holder, childID)
}

func TestBranchRefusesAnLSNBeforeItsParentsStart(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 10, 0, toyBlocks)
	head := w.histories[mainID].head()
	_, err := w.branch(childID, mainID, toyStart-1)
	w.wantError(err, schemas.CodeInvalid, "its history starts at 0/1000")
	_, err = w.branch(childID, mainID, head)
	w.must(err)
	_, err = w.branch(schemas.TimelineID{3}, childID, head-1)
	w.wantError(err, schemas.CodeInvalid, "branch from its parent")
	_, err = w.branch(schemas.TimelineID{3}, schemas.TimelineID{4}, head)
	w.wantError(err, schemas.CodeNotFound, "no timeline")
}

func TestRepeatedVerbsChangeNothingAndCannotUndoADeletion(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 10, 0, toyBlocks)
	for range 2 {
		_, err := w.attachment().Import(t.Context(), mainID, client.ImportOptions{Name: "main"}, nil)
		w.must(err)
		_, err = w.branch(childID, mainID, toyStart+recordSize)
		w.must(err)
	}
	w.write(childID, 10, 0, toyBlocks)
	w.check(w.holder, childID)
	w.commit()
	w.wantError(w.attachment().DeleteTimeline(t.Context(), mainID), schemas.CodeConflict, "delete child first")
	for range 2 {
		w.must(w.attachment().DeleteTimeline(t.Context(), childID))
	}
	if files := w.localFiles(w.holder); len(files) != len(w.attachment().committed.Layers()) {
		t.Fatalf("a deleted timeline left files among %v", files)
	}
	w.restart(w.wipe)
	_, err := w.branch(childID, mainID, toyStart+recordSize)
	w.wantError(err, schemas.CodeConflict, "has been deleted")
	w.check(w.holder, mainID)
}

func TestIngestErrorStopsOneTimelineAndKeepsEarlierLSNs(t *testing.T) {
	w := quietWorld(t)
	_, err := w.branch(childID, mainID, toyStart)
	w.must(err)
	w.write(mainID, 100, 0, toyBlocks)
	good := w.histories[mainID].head()
	w.append(mainID, record{Op: opPoison, Fill: 99}, record{Op: opImage})
	for _, reload := range []func(){func() {}, w.wipe} {
		_, err = w.read(w.holder, mainID, good+recordSize, 0, 0, 1)
		w.wantError(err, schemas.CodeBroken, "a poisoned record")
		if status := w.status(w.holder).Timelines; status[mainID].Error == "" || status[mainID].LastRecord != good || status[childID].Error != "" {
			t.Fatalf("the status is %+v", status)
		}
		w.checkRun(w.holder, mainID, good, 0, 0, toyBlocks)
		w.write(childID, 100, 0, toyBlocks)
		w.check(w.holder, childID)
		_, err = w.attachment().Commit(t.Context())
		w.must(err)
		w.restart(reload)
	}
}

func TestWaitForAnLSNIsBounded(t *testing.T) {
	w := quietWorld(t)
	line, err := w.attachment().Timeline(mainID)
	w.must(err)
	w.wantError(line.Wait(t.Context(), toyStart+1, time.Millisecond), schemas.CodeUnavailable, "has reached 0/1000 but not 0/1001")
}

func TestTimelinesShareOneMemoryBudget(t *testing.T) {
	const budget = 1 << 20
	w := newWorld(t, 1, roomy, budget)
	_, err := w.branch(childID, mainID, toyStart)
	w.must(err)
	for id := range w.histories {
		w.write(id, 40_000, 0, toyBlocks)
	}
	fake.Eventually(t, "all is ingested", func() bool {
		// Each timeline may pass the budget by one chunk, which is at most its layer's size.
		if used := w.holder.budget.Used(); used > 3*budget {
			t.Fatalf("layers take %d bytes", used)
		}
		status := w.status(w.holder).Timelines
		return min(status[mainID].LastRecord, status[childID].LastRecord) == w.histories[mainID].head()
	})
	w.check(w.holder, childID)
	w.commit()
	fake.Eventually(t, "all memory is given back", func() bool { return w.holder.budget.Used() == 0 })
}
