package cli

import (
	"context"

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
	return cmd
}
