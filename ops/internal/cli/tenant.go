package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) tenant() *cobra.Command {
	return group("tenant", "Manage tenants: PostgreSQL clusters with all their branches",
		a.tenantCreate(),
		a.remote("show NAME", "Show a tenant, its settings, its sizes and where its partitions are", func(ctx context.Context, api *controller.Client, args []string) error {
			return a.showTenant(api.Tenant(ctx, args[0]))
		}),
		a.tenantSet(), a.tenantCompact(),
		listing(a, "list", "List the tenants", whole((*controller.Client).Tenants), "NAME ID STATE POSTGRESQL PARTITIONS",
			func(t schemas.Tenant) []any { return []any{t.Name, t.ID, t.State, t.PGVersion, len(t.Partitions)} }),
		askFirst(a.starting("delete NAME", "Delete a tenant with all its branches",
			func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
				started, err := api.DeleteTenant(ctx, schemas.DeleteTenantInput{Tenant: args[0]})
				return started, func() error {
					defer warnOfSlots(ctx, api, args[0])
					return a.conclude(ctx, api, started.ID, schemas.StatusCompleted)
				}, err
			}), "Delete tenant %s and all its branches for good?"))
}

func (a *app) tenantCreate() *cobra.Command {
	var (
		cmd *cobra.Command
		in  schemas.CreateTenantInput
	)
	cmd = a.operation("create NAME", "Create a tenant, with branch main",
		func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
			if in.Partitions == 0 {
				return schemas.Started{}, nil, usagef("a tenant cannot have 0 partitions: leave --partitions out for one")
			}
			in.Name, in.Secondaries = args[0], given(cmd, "secondaries")
			started, err := api.CreateTenant(ctx, in)
			return started, func() error { return a.showTenant(api.Tenant(ctx, in.Name)) }, err
		})
	cmd.Flags().Uint32Var((*uint32)(&in.Partitions), "partitions", 1, "how many partitions: a power of two, up to "+fmt.Sprint(schemas.MaxPartitions))
	cmd.Flags().Int("secondaries", 1, "how many secondaries for each partition")
	cmd.Flags().IntVar((*int)(&in.PGVersion), "pg-version", 0, "PostgreSQL's major version, from 15 to 18 (default 15)")
	return cmd
}

func (a *app) showTenant(tenant schemas.Tenant, err error) error {
	if err != nil {
		return err
	}
	return a.print(tenant, func(t table) {
		t.row("Name", tenant.Name)
		t.row("ID", tenant.ID)
		t.row("State", tenant.State)
		t.row("PostgreSQL", tenant.PGVersion)
		drawImport(t, tenant.Import)
		drawUsage(t, tenant.Usage)
		for _, name := range slices.Sorted(maps.Keys(tenant.Settings)) {
			t.row(name, tenant.Settings[name])
		}
		t.optional("Warning", tenant.Warning)
		t.row()
		t.row("PARTITION", "BALLOT", "PAGESERVER", "SECONDARIES")
		for _, p := range tenant.Partitions {
			if p.Ballot == schemas.Unregistered {
				t.row(p.Index, p.Ballot, fmt.Sprint("still in partition ", int(p.Index)-len(tenant.Partitions)/2), "")
				continue
			}
			t.row(p.Index, p.Ballot, p.Node, joined(p.Secondaries))
		}
	})
}
