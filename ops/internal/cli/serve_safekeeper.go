package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper"
)

func (a *app) serveSafekeeper() *cobra.Command {
	var cfg safekeeper.Config
	cmd := a.nodeServer(schemas.RoleSafekeeper, "Keep WAL, as one of a quorum", &cfg.NodeConfig, func(ctx context.Context) error {
		return safekeeper.Run(ctx, cfg)
	})
	requiredString(cmd, &cfg.DataListen, "data-listen", "the host:port for WAL")
	cmd.Flags().StringVar(&cfg.Store, "store", "", "a directory, or s3://BUCKET/PREFIX, that committed WAL is copied to")
	cmd.Flags().DurationVar(&cfg.OffloadAfter, "offload-after", safekeeper.DefaultOffloadAfter, "how long WAL waits for its segment to fill before it is copied to the store")
	cmd.Flags().DurationVar(&cfg.EvictAfter, "evict-after", safekeeper.DefaultEvictAfter, "how long a timeline with no endpoint stays on the disk")
	return cmd
}
