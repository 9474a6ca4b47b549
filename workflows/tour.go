package workflows

import (
	"fmt"
	"time"

	"go.temporal.io/sdk/temporal"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// stopsPerRun keeps a history far below Temporal's limits.
const stopsPerRun = 200

var listPartitions = step{name: "List the partitions", activity: do.ListPartitions, deadline: 5 * time.Minute}

// tour takes a workflow through partitions, one bounded round at a time. It needs no claim
// and has nothing to undo. It is the second argument of a run that continues another.
type tour[Report, Cursor any] struct {
	Report Report                `json:"report"`
	After  *schemas.PartitionRef `json:"after,omitempty"` // The last partition that it is done with.
	Done   int                   `json:"done,omitempty"`  // How many those are.
	// Within is the partition that it is in the middle of, if any, and Cursor says where.
	Within schemas.PartitionRef `json:"within,omitzero"`
	Cursor Cursor               `json:"cursor"`
}

// rounds is what a workflow does on its tour.
type rounds interface {
	// round does the next part of the work on a partition, and reports whether more is left.
	round(*operation, catalog.NamedPartition) (more bool, err error)
	// failed notes that a partition had to be left.
	failed(schemas.Finding)
}

// visit goes on from where the tour stands. It returns false if the run should continue
// as new. A partition that fails does not hold up the others, unless the store is down.
func (t *tour[Report, Cursor]) visit(op *operation, tenant string, work rounds) (ended bool, err error) {
	var page []catalog.NamedPartition
	for taken, last := 0, false; len(page) > 0 || !last; taken++ {
		if err := op.ctx.Err(); err != nil || taken >= stopsPerRun {
			return false, err
		}
		if len(page) == 0 {
			if err := op.execute(op.ctx, listPartitions, &page, tenant, t.After); err != nil {
				return false, err
			}
			last = len(page) < activities.PartitionPage
			continue
		}
		p := page[0]
		if t.Within != p.Ref {
			t.Within, t.Cursor = p.Ref, *new(Cursor)
		}
		more, err := work.round(op, p)
		switch {
		case temporal.IsCanceledError(err):
			return false, err
		case err != nil:
			work.failed(schemas.Finding{Key: fmt.Sprintf("tenants/%s/", p.Ref), Reason: message(err)})
			t.After, page, last = &p.Ref, nil, false // The next listing tries the store.
		case !more:
			t.After, page = &p.Ref, page[1:]
		default:
			continue
		}
		t.Done++
		total := 0 // It is known from the last page on.
		if last {
			total = t.Done + len(page)
		}
		showProgress(op.ctx, t.Done, total, "partitions")
	}
	return true, op.ctx.Err()
}

// roundOf names a step for its partition. It may take long, but not stall.
func roundOf(verb string, activity any, p catalog.NamedPartition) step {
	name := fmt.Sprintf("%s partition %d of %s", verb, p.Ref.Index, p.Tenant)
	return step{name: name, activity: activity, deadline: 24 * time.Hour, attempts: 30}
}

// failWith is fail for a workflow that has a report all the same.
func failWith(report any, code schemas.Code, format string, args ...any) error {
	return temporal.NewNonRetryableApplicationError(fmt.Sprintf(format, args...), string(code), nil, report)
}
