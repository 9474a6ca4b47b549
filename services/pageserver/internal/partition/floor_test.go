package partition

import (
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
)

func TestCutoffNeverPassesWhatAllPartitionsHaveCommitted(t *testing.T) {
	w := forgetfulWorld(t)
	w.ballot = w.controller.Move(w.holder.env.Node)
	oneOfTwo := w.location(schemas.Attached)
	oneOfTwo.Count = 2
	w.must(w.holder.SetLocation(w.Context(), oneOfTwo))
	lagging := w.churn(mainID)
	head := w.churn(mainID)

	for _, floor := range []schemas.LSN{0, lagging, head} { // At first, the other partition has committed nothing.
		w.controller.With(func(k *fake.Catalog) { k.Floors = map[schemas.TimelineID]schemas.LSN{mainID: floor} })
		w.compact()
		if got := w.committed().Indexes[mainID].Cutoff.LSN; got != floor {
			t.Fatalf("the cutoff is %s, want the floor, %s", got, floor)
		}
		w.checkAll(mainID, max(floor, lagging))
	}
}
