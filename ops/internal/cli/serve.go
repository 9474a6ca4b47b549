package cli

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/telemetry"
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
	cmd.Flags().StringVar(&node.Zone, "availability-zone", "", "the zone that it runs in; copies are spread over zones")
	return cmd
}

func controlPlaneFlags(cmd *cobra.Command, catalog *schemas.Secret, temporal *string) {
	requiredString(cmd, (*string)(catalog), "catalog", "the catalog's postgres:// URL; VARVE_CATALOG keeps it out of the process list")
	requiredString(cmd, temporal, "temporal", "the host:port of Temporal")
}
