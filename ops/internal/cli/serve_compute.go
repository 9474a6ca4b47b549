package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute"
)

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
	cmd.Flags().StringVar(&cfg.DataListen, "data-listen", "", "the host:port of the gateway, which serves the branches' stable URLs (default: none)")
	cmd.Flags().StringVar(&cfg.GatewayCert, "gateway-cert", "", "the gateway's TLS certificate, a PEM file (default: a self-signed one, gateway.crt in --dir)")
	cmd.Flags().StringVar(&cfg.GatewayKey, "gateway-key", "", "the key of --gateway-cert, a PEM file")
	cmd.Flags().StringArrayVar(&cfg.PGBin, "pg-bin", nil, "a folder of PostgreSQL's programs (default: where packages put them)")
	cmd.Flags().StringVar(&fuse, "fuse", "auto", "how data directories are served: auto, no-passthrough or off")
	cmd.Flags().Var((*sizeFlag)(&cfg.Budgets.Cache), "cache-budget", "disk for each endpoint's fetched, unwritten blocks (default 8GB)")
	cmd.Flags().Var((*sizeFlag)(&cfg.Budgets.IngestLag), "max-ingest-lag", "WAL that a working pageserver may lack before writers are slowed (default 256MB)")
	cmd.Flags().Var((*sizeFlag)(&cfg.Budgets.UnstoredWAL), "max-unstored-wal", "WAL that the object store may lack before writers wait (default 16GB)")
	return cmd
}
