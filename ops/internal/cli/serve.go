package cli

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/telemetry"
	"github.com/pgvarve/varve/services/temporalconn"
)

// With 2 s for the telemetry, a role ends within 10 s of a signal.
const (
	stopPatience  = 7 * time.Second
	flushPatience = 4 * time.Second // A pageserver's part of that, for its last commits.
)

func (a *app) serve() *cobra.Command {
	return group("serve", "Run one role", a.serveController(), a.serveWorker(), a.servePageserver(), a.serveSafekeeper(), a.serveCompute())
}

// server is a command that runs a role, and fills in node first.
func (a *app) server(role schemas.Role, short string, node *rest.NodeConfig, run func(context.Context) error) *cobra.Command {
	var (
		level slog.Level
		check bool
	)
	cmd := command(string(role), short, func(ctx context.Context, _ []string) error {
		if a.token == "" {
			return usagef("a %s needs the cluster's token: set VARVE_TOKEN or VARVE_TOKEN_FILE", role)
		}
		if check {
			return a.print(struct{}{}, func(t table) { t.row("The settings are known, and complete.") })
		}
		node.Dir, node.Controller, node.Token = a.dir, a.api, schemas.Secret(a.token)
		flush, err := telemetry.Setup(ctx, role, max(node.ID, 1), level)
		if err != nil {
			return err
		}
		err = untilOverdue(ctx, run)
		if ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = nil
		}
		if failure := flush(); failure != nil { // A collector that is down does not fail the stop.
			slog.Warn("cannot send the last telemetry", "error", failure)
		}
		return err
	})
	cmd.Flags().TextVar(&level, "log-level", slog.LevelInfo, "debug, info, warn or error")
	cmd.Flags().BoolVar(&check, "check", false, "only check that its flags and variables are known and complete, and contact nothing")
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
		if err := node.CheckAddresses(); err != nil {
			return usageError{err}
		}
		return nil
	}
	requiredNode(cmd, &node.ID, "id", "its number among the nodes of its role")
	cmd.Flags().StringVar(&node.Zone, "availability-zone", "", "the zone that it runs in; copies are spread over zones")
	cmd.Flags().StringVar(&node.Advertise, "advertise", "", "the HOST or HOST:PORT at which others reach its REST API (default: --listen)")
	cmd.Flags().StringVar(&node.DataAdvertise, "data-advertise", "", "the same for --data-listen (default: its port, at the host of --advertise)")
	return cmd
}

func controlPlaneFlags(cmd *cobra.Command, catalog *schemas.Secret, temporal *string, access *temporalconn.Access) {
	requiredString(cmd, (*string)(catalog), "catalog", "the catalog's postgres:// URL; VARVE_CATALOG keeps it out of the process list")
	requiredString(cmd, temporal, "temporal", "the host:port of Temporal")
	flags := cmd.Flags()
	flags.StringVar(&access.Namespace, "temporal-namespace", schemas.Namespace, "the namespace, which must exist and serve only this cluster")
	flags.BoolVar(&access.TLS, "temporal-tls", false, "reach Temporal over TLS; an API key and each --temporal-tls-* flag imply it")
	flags.StringVar(&access.CAFile, "temporal-tls-ca", "", "a PEM file of the authorities to trust (default: the system's)")
	flags.StringVar(&access.ServerName, "temporal-tls-server-name", "", "the name in Temporal's certificate (default: the host of --temporal)")
	flags.StringVar(&access.CertFile, "temporal-tls-cert", "", "a PEM file of the client certificate")
	flags.StringVar(&access.KeyFile, "temporal-tls-key", "", "a PEM file of its key")
	flags.StringVar((*string)(&access.APIKey), "temporal-api-key", "", "Temporal's API key; VARVE_TEMPORAL_API_KEY keeps it out of the process list")
}

// untilOverdue returns when run does, or stopPatience after ctx has ended. Every role may
// be killed at any moment, so none is worth waiting for while a disk or a peer hangs.
func untilOverdue(ctx context.Context, run func(context.Context) error) error {
	ended := make(chan error, 1)
	go func() { ended <- run(ctx) }()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}
	slog.Info("stopping")
	select {
	case err := <-ended:
		return err
	case <-time.After(stopPatience):
		slog.Warn("a clean stop takes too long, so the process ends without it; nothing acknowledged is lost")
		return nil
	}
}
