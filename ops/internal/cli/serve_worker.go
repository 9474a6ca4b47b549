package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/worker"
)

func (a *app) serveWorker() *cobra.Command {
	var (
		node rest.NodeConfig
		cfg  worker.Config
	)
	cmd := a.server(schemas.RoleWorker, "Run the workflows", &node, func(ctx context.Context) error {
		cfg.Listen, cfg.Token = node.Listen, node.Token
		return worker.Run(ctx, cfg)
	})
	controlPlaneFlags(cmd, &cfg.CatalogURL, &cfg.Temporal)
	requiredString(cmd, &cfg.Store, "store", "the pageservers' store: a directory, or s3://BUCKET/PREFIX")
	cmd.Flags().DurationVar(&cfg.VacuumInterval, "vacuum-interval", time.Hour, "the time between scheduled vacuums; 0 for none")
	return cmd
}
