package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) relocate() *cobra.Command {
	var in schemas.RelocateInput
	cmd := a.operation("relocate TENANT", "Move a partition to another pageserver while it serves",
		func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
			in.Tenant = args[0]
			started, err := api.Relocate(ctx, in)
			return started, nil, err
		})
	cmd.Flags().Uint32Var((*uint32)(&in.Partition), "partition", 0, "which partition")
	requiredNode(cmd, &in.To, "to", "the pageserver to move to")
	return cmd
}

func (a *app) pageserver() *cobra.Command {
	return group("pageserver", "Look at pageservers, restart them, and take them out of service", a.failover(), a.decommissionPageserver(),
		a.drain(), a.fill(), a.rollingRestart(schemas.RolePageserver), a.rebalance(), a.policy(),
		listing(a, "list", "List the pageservers", whole((*controller.Client).Pageservers), "ID AVAILABILITY POLICY ATTACHED SECONDARY",
			func(p schemas.Pageserver) []any {
				return []any{p.ID, p.Availability, p.Policy, p.Attached, p.Secondary}
			}))
}

func (a *app) decommissionPageserver() *cobra.Command {
	var in schemas.DecommissionInput
	cmd := reporting(a, "decommission NODE", "Take a live, hung or dead pageserver out of the cluster for good",
		func(ctx context.Context, api *controller.Client, args []string) (none schemas.Started, err error) {
			if in.Node, err = schemas.ParseNodeID(args[0]); err != nil {
				return none, usageError{err}
			}
			return api.Decommission(ctx, in)
		}, func(t table, report schemas.DecommissionReport) {
			t.row("Decommissioned", fmt.Sprint("pageserver ", report.Node))
			drawVacuum(t, report.Vacuum)
		})
	cmd.Flags().BoolVar(&in.CredentialsRevoked, "credentials-revoked", false, "it can no longer write to the store; this also confirms a decommission that is waiting")
	return askFirst(cmd, "Decommission pageserver %s? Its id can never be used again.")
}

func (a *app) txn() *cobra.Command {
	txns := func(ctx context.Context, api *controller.Client, args []string) ([]schemas.Txn, error) {
		return api.Txns(ctx, args[0])
	}
	return group("txn", "Look at transactions on the object store",
		listing(a, "list TENANT", "List a tenant's txns", txns, "ID PARTITION NODE STATE",
			func(t schemas.Txn) []any { return []any{t.ID, t.Partition, t.Node, t.State} }))
}
