package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
)

func (a *app) up() *cobra.Command {
	var (
		cmd    *cobra.Command
		detach bool
		wishes local.Wishes
	)
	cmd = command("up", "Start the local cluster; flags are remembered for the next time", func(ctx context.Context, _ []string) error {
		wishes.Port, wishes.Pageservers, wishes.Safekeepers = given(cmd, "port"), given(cmd, "pageservers"), given(cmd, "safekeepers")
		cluster, err := local.Plan(a.dir, wishes)
		if err != nil {
			return err
		}
		return a.bringUp(ctx, cluster, detach)
	})
	flags := cmd.Flags()
	flags.BoolVarP(&detach, "detach", "d", false, "return once it is ready, and leave it running")
	flags.Int("pageservers", local.DefaultPageservers, "how many pageservers")
	flags.Int("safekeepers", local.DefaultSafekeepers, "how many safekeepers")
	flags.Int("port", local.DefaultPort, "the API's port, which the others follow; 0 picks free ones")
	flags.StringVar(&wishes.Store, "store", "", "a directory, or s3://BUCKET/PREFIX (default: in the cluster's folder)")
	flags.StringArrayVar(&wishes.PGBin, "pg-bin", nil, "a folder of PostgreSQL's programs (default: where packages put them)")
	return cmd
}

// given returns a number flag's value, or nil if it was left out.
func given(cmd *cobra.Command, name string) *int {
	value, err := cmd.Flags().GetInt(name)
	if err != nil || !cmd.Flags().Changed(name) {
		return nil
	}
	return &value
}

func (a *app) bringUp(ctx context.Context, cluster local.Cluster, detach bool) error {
	status, running, err := cluster.Join(ctx)
	if err != nil {
		return err
	}
	if running {
		progressf("The cluster is running already.")
		return a.printAddresses(status)
	}
	if err := cluster.Check(ctx); err != nil {
		return err
	}
	progressf("Starting the cluster in %s", cluster.Dir)
	if !detach {
		return cluster.Run(ctx, func(status local.Status) {
			_ = a.printAddresses(status) // A closed output is no reason to stop the cluster.
			progressf("Ready. Ctrl-C or `varve down` stops it, and keeps all data.")
		})
	}
	if status, err = cluster.Detach(ctx); err != nil {
		return err
	}
	return a.printAddresses(status)
}

func (a *app) printAddresses(status local.Status) error {
	if a.json && status.Notice != "" {
		progressf("%s", status.Notice)
	}
	return a.print(status, func(t table) { drawAddresses(t, status) })
}

func drawAddresses(t table, status local.Status) {
	t.row("API", status.API)
	t.row("Temporal UI", status.UI)
	t.row("Store", status.Store)
	t.optional("Notice", status.Notice)
}
