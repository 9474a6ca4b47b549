package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) split() *cobra.Command {
	var in schemas.SplitInput
	cmd := reporting(a, "split TENANT", "Double a tenant's partitions while it serves, with no data copied",
		func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, error) {
			in.Tenant = args[0]
			return api.Split(ctx, in)
		}, drawSplitReport)
	cmd.Example = "  varve split shop --partitions 2"
	cmd.Flags().Uint32Var((*uint32)(&in.Partitions), "partitions", 0, "the new count, which is twice the present one")
	cobra.CheckErr(cmd.MarkFlagRequired("partitions"))
	cmd.Flags().BoolVar(&in.NoSpread, "no-spread", false, "leave each child on its parent's pageserver")
	return cmd
}

func drawSplitReport(t table, report schemas.SplitReport) {
	if report.From == report.To {
		t.row("Partitions", fmt.Sprint(report.To, ", as before"))
		return
	}
	t.row("Partitions", fmt.Sprint(report.To, ", from ", report.From))
	t.row("Relocated", report.Moved)
	t.optional("Warning", report.Warning)
}

func drawSplit(t table, partitions []schemas.SplitPartition) {
	if len(partitions) == 0 {
		return
	}
	t.row()
	t.row("PARTITION", "PHASE", "NOTE")
	for _, p := range partitions {
		t.row(fmt.Sprintf("%d into %[1]d and %d", p.Parent, p.Child), p.Phase, p.Note)
	}
}
