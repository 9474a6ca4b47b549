package partition

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

const testGrace = 15 * time.Second

// leasedWorld returns an LSN that a reader holds, with garbage on both sides of it.
func leasedWorld(t *testing.T) (*world, schemas.LSN) {
	w := forgetfulWorld(t)
	synctest.Wait()
	w.env.LeaseGrace, w.holder.env.LeaseGrace = testGrace, testGrace
	leased := w.churn(mainID)
	w.must(w.attachment().Lease(mainID, "export", leased, time.Minute))
	w.churn(mainID)
	w.commit()
	return w, leased
}

// renewLate brings the lease at the end of the grace, after a routine round. A compaction
// on demand, which started with the grace, must then collect up to the lease.
func (w *world) renewLate(leased schemas.LSN) {
	a, compacted := w.attachment(), make(chan error, 1)
	go func() { compacted <- a.Compact(w.Context()) }()
	time.Sleep(testGrace - time.Second)
	_, err := a.compact(w.Context(), w.loaded(mainID), timeline.Routine)
	w.must(err)
	w.must(a.Lease(mainID, "export", leased, time.Minute))
	w.must(<-compacted)
	if got := w.committed().Indexes[mainID].Cutoff.LSN; got != leased {
		w.Fatalf("the cutoff is %s, want the lease's %s", got, leased)
	}
	w.checkAll(mainID, leased)
}

func TestCompactionAfterALoadWaitsForLeasesAndThenCollects(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, leased := leasedWorld(t)
		w.restart(w.vacuum)
		w.renewLate(leased)
	})
}

func TestLeaseAtTheSourceHoldsThroughASlowMove(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, leased := leasedWorld(t)
		w.holder = w.newNode(2)
		w.ballot = w.controller.Move(2)
		over := w.location(schemas.Attached)
		moving := over
		moving.Moving = true
		w.must(w.holder.SetLocation(t.Context(), moving))
		time.Sleep(2 * collectEvery)
		w.must(w.holder.SetLocation(t.Context(), over))
		w.must(w.holder.SetLocation(t.Context(), moving)) // A delayed request.
		w.renewLate(leased)
	})
}
