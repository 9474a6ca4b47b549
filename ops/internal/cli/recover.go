package cli

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) recover() *cobra.Command {
	var in schemas.RecoverInput
	cmd := a.starting("recover", "Rebuild a lost catalog from the object store and the safekeepers",
		func(ctx context.Context, api *controller.Client, _ []string) (started schemas.Started, wait func() error, err error) {
			if _, err := in.Wait(); err != nil {
				return started, nil, usageError{err}
			}
			started, err = api.Recover(ctx, in)
			return started, func() error { return a.reportRecovery(ctx, api, started.ID) }, err
		})
	cmd.Flags().BoolVar(&in.SafekeepersGone, "safekeepers-gone", false, "go on without the safekeepers that do not answer; commits that only they hold are lost")
	cmd.Flags().StringVar(&in.Patience, "patience", "", "how long to wait for nodes (default 30s)")
	return askWhen(cmd, func([]string) string {
		if !in.SafekeepersGone {
			return ""
		}
		return "Recover without the safekeepers that do not answer? Commits that only they hold are lost for good."
	})
}

// reportRecovery prints what was recovered, also if something was not.
func (a *app) reportRecovery(ctx context.Context, api *controller.Client, id schemas.OperationID) error {
	op, err := follow(ctx, api, id)
	if err != nil {
		return err
	}
	failure := outcome(op, schemas.StatusCompleted)
	report, err := api.Recovery(ctx, id)
	if err != nil {
		return cmp.Or(failure, err)
	}
	return cmp.Or(a.print(report, func(t table) {
		if failure == nil && len(report.Tenants) == 0 {
			t.row("Nothing to recover: the catalog describes all that the object store holds. Nothing was changed.")
		}
		drawRecovery(t, report)
	}), failure)
}

func drawRecovery(t table, report schemas.Recovery) {
	var notes []string
	headed := false
	for _, tenant := range report.Tenants {
		name := cmp.Or(tenant.Name, tenant.ID.String())
		for _, b := range tenant.Branches {
			if !headed {
				headed = true
				t.row("BRANCH", "RECOVERED TO", "TIMELINE", "COMMITS")
			}
			timeline, commits := "as it was", "all"
			if b.OldID != (schemas.TimelineID{}) {
				timeline = "new"
			}
			if !b.Complete {
				commits = "later ones may be lost"
			}
			t.row(name+"/"+b.Name, b.LSN, timeline, commits)
			if b.Note != "" {
				notes = append(notes, name+"/"+b.Name+": "+b.Note)
			}
		}
		for _, note := range tenant.Notes {
			notes = append(notes, name+": "+note)
		}
		switch tenant.Outcome {
		case schemas.TenantRecovered:
		case schemas.TenantDeleted:
			notes = append(notes, name+": it had been deleted")
		default:
			notes = append(notes, fmt.Sprintf("%s is not recovered: %s", name, cmp.Or(tenant.Problem, "its turn has not come")))
		}
	}
	if headed {
		t.row()
		notes = append(notes, "Endpoints are stopped. The URLs that `varve endpoint start` prints have a new superuser, and all old passwords still work.")
	}
	for _, note := range notes {
		t.row(note)
	}
}
