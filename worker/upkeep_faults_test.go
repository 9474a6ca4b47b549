package worker

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

func TestUpkeepSurvivesAFaultAtEachStep(t *testing.T) {
	r := newRig(t)
	for name, test := range map[string]func(*storeRig, *steptest.Fault){
		"Vacuum": disturbedVacuum, "Scrub": disturbedScrub, "Decommission": disturbedDecommission,
	} {
		t.Run(name, func(t *testing.T) {
			steptest.Sweep(t, func(t *testing.T, f *steptest.Fault) { r.withStore(t, "shop", func(s *storeRig) { test(s, f) }) })
		})
	}
}

func disturbedVacuum(s *storeRig, f *steptest.Fault) {
	s.acknowledge(s.reject(1))
	if !s.disturbed(f, schemas.WorkflowVacuum, `{}`) {
		s.expectKeys(s.store.Keys(""), s.Needs())
		s.vacuum()
	}
	s.expectKeys(s.Needs())
	s.commit(1, 1)
	open := s.plant(s.folder(s.txn) + "open")
	f.RunLate()
	s.vacuum()
	s.expectKeys(s.Needs(), []string{open})
}

func disturbedScrub(s *storeRig, f *steptest.Fault) {
	all, states := s.store.Keys(""), s.value(txnStates)
	if s.disturbed(f, schemas.WorkflowScrub, `{}`) {
		var report schemas.ScrubReport
		s.ok(s.env.GetWorkflowResult(&report))
		same(s.t, "objects checked", report.Objects, int64(len(s.Needs())))
	}
	f.RunLate()
	s.expectKeys(all)
	s.expectRows(txnStates, states)
}

// It must end either with the credentials revoked and the node retired, or with neither.
func disturbedDecommission(s *storeRig, f *steptest.Fault) {
	upload, mark := s.hang(), filepath.Join(s.t.TempDir(), "revoked")
	s.revokeBy(activities.Revocation{Command: schemas.Secret(fmt.Sprintf(`touch '%s'`, mark))})
	s.disturbed(f, schemas.WorkflowDecommission, nodeOne)
	held, err := s.catalog.HeldDecommissions(s.t.Context())
	s.ok(err)
	for _, d := range held { // As the controller does.
		same(s.t, "what leaves the pageserver held", f.Kind, steptest.Terminate)
		d, err := s.catalog.AbandonDecommission(s.t.Context(), d.ID)
		if s.ok(err); d.Phase != catalog.Restored {
			s.ok(s.decommission(nodeOne))
		}
	}
	f.RunLate()
	s.vacuum()
	if _, err := os.Stat(mark); err == nil {
		s.expectRetired()
		return
	}
	same(s.t, "whether the fault may undo it", f.Cancels() || f.Kind == steptest.Terminate, true)
	s.expectRows(policies, "")
	s.expectKeys(s.Needs(), []string{upload})
}
