package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) drain() *cobra.Command {
	cmd := a.onPageserver("drain NODE", "Move a pageserver's attachments to their warm secondaries, before a restart", (*controller.Client).Drain)
	cmd.Example = "  varve pageserver drain 2"
	return cmd
}

func (a *app) fill() *cobra.Command {
	cmd := a.onPageserver("fill NODE", "Promote a pageserver's secondaries until it has its share, after a restart", (*controller.Client).Fill)
	cmd.Example = "  varve pageserver fill 2"
	return cmd
}

func (a *app) onPageserver(use, short string, start func(*controller.Client, context.Context, schemas.NodeID) (schemas.Started, error)) *cobra.Command {
	return reporting(a, use, short, func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, error) {
		node, err := schemas.ParseNodeID(args[0])
		if err != nil {
			return schemas.Started{}, usageError{err}
		}
		return start(api, ctx, node)
	}, drawMoves)
}

func (a *app) rebalance() *cobra.Command {
	cmd := reporting(a, "rebalance", "Even out the attachments and the secondaries now",
		func(ctx context.Context, api *controller.Client, _ []string) (schemas.Started, error) {
			return api.Rebalance(ctx)
		}, drawMoves)
	cmd.Example = "  varve pageserver rebalance"
	return cmd
}

func drawMoves(t table, report schemas.MoveReport) {
	t.row("Partitions moved", report.Moved)
	t.row("Partitions left", report.Left)
	if report.Secondaries > 0 {
		t.row("Secondaries replaced", report.Secondaries)
	}
	t.optional("Last failure", report.Failure)
}

func (a *app) policy() *cobra.Command {
	cmd := a.remote("policy NODE POLICY", "Set a pageserver's scheduling policy: Active, Pause or PauseForRestart",
		func(ctx context.Context, api *controller.Client, args []string) error {
			id, err := schemas.ParseNodeID(args[0])
			if err != nil {
				return usageError{err}
			}
			node, err := api.SetPolicy(ctx, id, schemas.Policy(args[1]))
			if schemas.CodeOf(err) == schemas.CodeInvalid {
				return usageError{err}
			}
			if err != nil {
				return err
			}
			return a.print(node, func(t table) { t.row(fmt.Sprintf("Pageserver %d has the policy %s", node.ID, node.Policy)) })
		})
	cmd.Example = "  varve pageserver policy 2 Pause\n  varve pageserver policy 2 Active"
	return cmd
}

func (a *app) rollingRestart(role schemas.Role) *cobra.Command {
	var (
		in    = schemas.RollingRestartInput{Role: role}
		nodes []string
	)
	cmd := reporting(a, "rolling-restart", fmt.Sprintf("Restart the %ss one at a time, while queries go on", role),
		func(ctx context.Context, api *controller.Client, _ []string) (none schemas.Started, err error) {
			for _, text := range nodes {
				node, err := schemas.ParseNodeID(text)
				if err != nil {
					return none, usageError{err}
				}
				in.Nodes = append(in.Nodes, node)
			}
			if _, err := in.Check(); err != nil {
				return none, usageError{err}
			}
			return api.RollingRestart(ctx, in)
		}, drawRestarts)
	flags, usual := cmd.Flags(), schemas.FormatDuration(schemas.DefaultRestartTimeout)
	flags.StringSliceVar(&nodes, "nodes", nil, "which to restart, in this order (default: all)")
	flags.StringVar(&in.RestartTimeout, "restart-timeout", usual, "how long a node may take to come back")
	if role == schemas.RolePageserver {
		flags.StringVar(&in.DrainTimeout, "drain-timeout", usual, "how long to drain a node; then it is restarted all the same")
		flags.StringVar(&in.FillTimeout, "fill-timeout", usual, "how long to fill a node")
	}
	cmd.Example = fmt.Sprintf("  varve %s rolling-restart\n  varve %[1]s rolling-restart --nodes 2,3 --restart-timeout 10m", role)
	return cmd
}

func drawRestarts(t table, report schemas.RestartReport) {
	t.row("Restarted", fmt.Sprint(report.Restarted))
	if report.Moved > 0 {
		t.row("Moves", report.Moved)
	}
	for _, warning := range report.Warnings {
		t.row("Warning", warning)
	}
}
