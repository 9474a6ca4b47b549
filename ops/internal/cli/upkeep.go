package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

// reporting is operation for one whose result is a T. The result is drawn also if it failed.
func reporting[T any](a *app, use, short string, start func(context.Context, *controller.Client, []string) (schemas.Started, error), draw func(table, T)) *cobra.Command {
	return a.starting(use, short, func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
		started, err := start(ctx, api, args)
		return started, func() error {
			op, err := follow(ctx, api, started.ID)
			if err != nil {
				return err
			}
			return cmp.Or(a.print(op, func(t table) {
				var result T
				if json.Unmarshal(op.Result, &result) == nil {
					draw(t, result)
				}
			}), outcome(op, schemas.StatusCompleted))
		}, err
	})
}

// tenantOrAll refuses an empty name, which a script's unset variable would make "all".
func tenantOrAll(args []string) (string, error) {
	switch {
	case len(args) == 0:
		return "", nil
	case args[0] == "":
		return "", usagef("the tenant's name is empty: give one, or leave it out for all tenants")
	}
	return args[0], nil
}

func (a *app) vacuum() *cobra.Command {
	var in schemas.VacuumInput
	cmd := reporting(a, "vacuum [TENANT]", "Delete the objects that nothing needs",
		func(ctx context.Context, api *controller.Client, args []string) (none schemas.Started, err error) {
			if in.Tenant, err = tenantOrAll(args); err != nil {
				return none, err
			}
			return api.Vacuum(ctx, in)
		}, drawVacuum)
	cmd.Flags().BoolVar(&in.DryRun, "dry-run", false, "only count what would be deleted")
	return cmd
}

func drawVacuum(t table, report schemas.VacuumReport) {
	verb := "Deleted"
	if report.DryRun {
		verb = "Would delete"
	}
	t.row(verb, objects(report.Tally))
	t.row("Txns", report.Txns)
	if report.Pending > 0 {
		t.row("Left", fmt.Sprint(report.Pending, " rejected txns, until their pageservers acknowledge them or are decommissioned"))
	}
	if report.Moving.Count > 0 {
		drawFindings(t, "Moving", report.Moving)
	}
	if report.Problems.Count > 0 {
		drawFindings(t, "Problems", report.Problems)
	}
}

func (a *app) scrubStore() *cobra.Command {
	return reporting(a, "scrub [TENANT]", "Check that every committed object is there and whole, and list orphans",
		func(ctx context.Context, api *controller.Client, args []string) (none schemas.Started, err error) {
			tenant, err := tenantOrAll(args)
			if err != nil {
				return none, err
			}
			return api.Scrub(ctx, schemas.ScrubInput{Tenant: tenant})
		}, func(t table, report schemas.ScrubReport) {
			t.row("Whole", objects(report.Tally))
			t.row("Garbage", objects(report.Garbage))
			drawFindings(t, "Missing", report.Missing)
			drawFindings(t, "Damaged", report.Damaged)
			drawFindings(t, "Orphans", report.Orphans)
			if report.Unchecked.Count > 0 {
				drawFindings(t, "Unchecked", report.Unchecked)
			}
		})
}

func objects(tally schemas.Tally) string {
	return fmt.Sprintf("%d objects, %d bytes", tally.Objects, tally.Bytes)
}

func drawFindings(t table, name string, findings schemas.Findings) {
	t.row(name, findings.Count)
	for _, found := range findings.Listed {
		t.row("", fmt.Sprintf("%q: %s", found.Key, found.Reason))
	}
	if rest := findings.Count - int64(len(findings.Listed)); rest > 0 {
		t.row("", fmt.Sprintf("and %d more", rest))
	}
}
