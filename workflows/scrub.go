package workflows

import (
	"encoding/json"
	"slices"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

var findStrays = step{name: "Look for objects that the catalog does not know", activity: do.FindStrays, deadline: 24 * time.Hour, attempts: 30}

// ScrubTour is how far a Scrub has come.
type ScrubTour struct {
	tour[schemas.ScrubReport, activities.ScrubRound]
}

// Scrub checks that every object of each partition's newest commit is there and whole,
// and lists orphans. It changes nothing. Its input is a schemas.ScrubInput.
func Scrub(ctx workflow.Context, input json.RawMessage, t ScrubTour) (none schemas.ScrubReport, err error) {
	in, err := scrubForm.read(input)
	if err != nil {
		return none, err
	}
	op := begin(ctx)
	switch ended, err := t.visit(op, in.Tenant, &t); {
	case err != nil:
		return none, err
	case !ended:
		return none, workflow.NewContinueAsNewError(ctx, string(schemas.WorkflowScrub), input, t)
	}
	var strays schemas.ScrubReport
	if err := op.execute(ctx, findStrays, &strays, in.Tenant); err != nil {
		return none, err
	}
	t.Report.Add(strays)
	return t.Report, judgeScrub(t.Report)
}

func judgeScrub(report schemas.ScrubReport) error {
	if bad := slices.Concat(report.Missing.Listed, report.Damaged.Listed); len(bad) > 0 {
		return failWith(report, schemas.CodeBroken, "objects are missing (%d) or damaged (%d), such as %s: restore them from a backup of the store",
			report.Missing.Count, report.Damaged.Count, bad[0].Key)
	}
	if left := report.Unchecked; left.Count > 0 {
		return failWith(report, schemas.CodeUnavailable, "some partitions could not be checked (%d), such as %s: %s", left.Count, left.Listed[0].Key, left.Listed[0].Reason)
	}
	return nil
}

func (t *ScrubTour) round(op *operation, p catalog.NamedPartition) (more bool, err error) {
	var done activities.Scrubbed
	t.Cursor.Partition = p.Ref
	if err := op.execute(op.ctx, roundOf("Scrub", do.ScrubPartition, p), &done, t.Cursor); err != nil {
		return false, err
	}
	if t.Report.Add(done.Report); done.Next != nil {
		t.Cursor = *done.Next
	}
	return done.Next != nil, nil
}

func (t *ScrubTour) failed(why schemas.Finding) { t.Report.Unchecked.Note(why) }

var scrubForm = form[schemas.ScrubInput]{
	example: `{"tenant": "shop"}, or {} for all tenants`,
	check:   func(*schemas.ScrubInput) error { return nil },
}
