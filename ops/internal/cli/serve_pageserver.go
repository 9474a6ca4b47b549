package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver"
)

func (a *app) servePageserver() *cobra.Command {
	var (
		cfg   pageserver.Config
		store string
	)
	cmd := a.nodeServer(schemas.RolePageserver, "Turn WAL into layers, and serve pages", &cfg.NodeConfig, func(ctx context.Context) (err error) {
		if cfg.Store, err = objectstore.OpenEvenIfDown(ctx, store); err != nil {
			return err
		}
		cfg.OwnsProcess, cfg.FlushOnStop = true, flushPatience
		return pageserver.Run(ctx, cfg)
	})
	requiredString(cmd, &cfg.DataListen, "data-listen", "the host:port for GetPage")
	requiredString(cmd, &store, "store", "a directory, or s3://BUCKET/PREFIX")
	cmd.Flags().Var((*sizeFlag)(&cfg.MemoryBudget), "memory-budget", "the process's resident memory (default 512MB)")
	cmd.Flags().Var((*sizeFlag)(&cfg.DiskBudget), "disk-budget", "disk for layer files, such as 100GB (default: half of the file system)")
	cmd.Flags().Var((*sizeFlag)(&cfg.CheckpointDistance), "checkpoint-distance", "WAL between two flushes of a timeline, such as 64MB")
	return cmd
}
