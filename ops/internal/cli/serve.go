package cli

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute"
	"github.com/pgvarve/varve/services/controller"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper"
	"github.com/pgvarve/varve/services/telemetry"
	"github.com/pgvarve/varve/worker"
)

func (a *app) serve() *cobra.Command {
	return group("serve", "Run one role", a.serveController(), a.serveWorker(), a.servePageserver(), a.serveSafekeeper(), a.serveCompute())
}

// server is a command that runs a role, and fills in node first.
func (a *app) server(role schemas.Role, short string, node *rest.NodeConfig, run func(context.Context) error) *cobra.Command {
	var level slog.Level
	cmd := command(string(role), short, func(ctx context.Context, _ []string) error {
		if a.token == "" {
			return usagef("a %s needs the cluster's token: set VARVE_TOKEN", role)
		}
		node.Dir, node.Controller, node.Token = a.dir, a.api, schemas.Secret(a.token)
		flush, err := telemetry.Setup(ctx, role, max(node.ID, 1), level)
		if err != nil {
			return err
		}
		err = run(ctx)
		if ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = nil
		}
		return errors.Join(err, flush())
	})
	cmd.Flags().TextVar(&level, "log-level", slog.LevelInfo, "debug, info, warn or error")
	requiredString(cmd, &node.Listen, "listen", "the host:port of its REST API")
	return cmd
}

// nodeServer is a role that registers with the controller.
func (a *app) nodeServer(role schemas.Role, short string, node *rest.NodeConfig, run func(context.Context) error) *cobra.Command {
	cmd := a.server(role, short, node, run)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if a.api == "" || !cmd.Flags().Changed("dir") {
			return usagef("a %s needs --api, the controller's URL, and a --dir of its own", role)
		}
		return nil
	}
	requiredNode(cmd, &node.ID, "id", "its number among the nodes of its role")
	return cmd
}

func controlPlaneFlags(cmd *cobra.Command, catalog *schemas.Secret, temporal *string) {
	requiredString(cmd, (*string)(catalog), "catalog", "the catalog's postgres:// URL; VARVE_CATALOG keeps it out of the process list")
	requiredString(cmd, temporal, "temporal", "the host:port of Temporal")
}

func (a *app) serveController() *cobra.Command {
	var (
		node rest.NodeConfig
		cfg  controller.Config
	)
	cmd := a.server(schemas.RoleController, "Serve the REST API, and grant txns", &node, func(ctx context.Context) error {
		cfg.Listen, cfg.Token = node.Listen, node.Token
		return controller.Run(ctx, cfg)
	})
	controlPlaneFlags(cmd, &cfg.CatalogURL, &cfg.Temporal)
	cmd.Flags().StringVar(&cfg.TemporalUI, "temporal-ui", "", "the URL of the Temporal UI, for links to operations")
	return cmd
}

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

func (a *app) servePageserver() *cobra.Command {
	var (
		cfg   pageserver.Config
		store string
	)
	cmd := a.nodeServer(schemas.RolePageserver, "Turn WAL into layers, and serve pages", &cfg.NodeConfig, func(ctx context.Context) (err error) {
		if cfg.Store, err = objectstore.Open(ctx, store); err != nil {
			return err
		}
		cfg.OwnsProcess = true
		return pageserver.Run(ctx, cfg)
	})
	requiredString(cmd, &cfg.DataListen, "data-listen", "the host:port for GetPage")
	requiredString(cmd, &store, "store", "a directory, or s3://BUCKET/PREFIX")
	cmd.Flags().Var((*sizeFlag)(&cfg.MemoryBudget), "memory-budget", "the process's resident memory (default 512MB)")
	cmd.Flags().Var((*sizeFlag)(&cfg.DiskBudget), "disk-budget", "disk for layer files, such as 100GB (default: half of the file system)")
	cmd.Flags().Var((*sizeFlag)(&cfg.CheckpointDistance), "checkpoint-distance", "WAL between two flushes of a timeline, such as 64MB")
	return cmd
}

func (a *app) serveSafekeeper() *cobra.Command {
	var cfg safekeeper.Config
	cmd := a.nodeServer(schemas.RoleSafekeeper, "Keep WAL, as one of a quorum", &cfg.NodeConfig, func(ctx context.Context) error {
		return safekeeper.Run(ctx, cfg)
	})
	requiredString(cmd, &cfg.DataListen, "data-listen", "the host:port for WAL")
	return cmd
}

var fuseModes = map[string]schemas.DataDirMode{"auto": "", "no-passthrough": schemas.DataDirFUSE, "off": schemas.DataDirCopy}

func (a *app) serveCompute() *cobra.Command {
	var (
		cfg  compute.Config
		fuse string
	)
	cmd := a.nodeServer(schemas.RoleCompute, "Run endpoints", &cfg.NodeConfig, func(ctx context.Context) error {
		var known bool
		if cfg.DataDir, known = fuseModes[fuse]; !known {
			return usagef("--fuse cannot be %q: write auto, no-passthrough or off", fuse)
		}
		return compute.Run(ctx, cfg)
	})
	cmd.Flags().StringArrayVar(&cfg.PGBin, "pg-bin", nil, "a folder of PostgreSQL's programs (default: where packages put them)")
	cmd.Flags().StringVar(&fuse, "fuse", "auto", "how data directories are served: auto, no-passthrough or off")
	cmd.Flags().Var((*sizeFlag)(&cfg.Budgets.Cache), "cache-budget", "disk for each endpoint's fetched, unwritten blocks (default 8GB)")
	cmd.Flags().Var((*sizeFlag)(&cfg.Budgets.IngestLag), "max-ingest-lag", "WAL that a working pageserver may lack before writers are slowed (default 256MB)")
	cmd.Flags().Var((*sizeFlag)(&cfg.Budgets.UnstoredWAL), "max-unstored-wal", "WAL that the object store may lack before writers wait (default 16GB)")
	return cmd
}
