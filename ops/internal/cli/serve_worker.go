package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/worker"
)

func (a *app) serveWorker() *cobra.Command {
	var (
		node  rest.NodeConfig
		cfg   worker.Config
		store string
		cmd   *cobra.Command
	)
	cmd = a.server(schemas.RoleWorker, "Run the workflows", &node, func(ctx context.Context) (err error) {
		// A failover needs no store, so the worker starts while that is down.
		if cfg.Store, err = objectstore.OpenEvenIfDown(ctx, store); err != nil {
			return err
		}
		cfg.Listen, cfg.Token = node.Listen, node.Token
		// Stopping a process has nothing to spread.
		if r := &cfg.Revocation; r.Supervisor != "" && r.Command == "" && r.Webhook == "" && !cmd.Flags().Changed("revocation-delay") {
			r.Delay = 0
		}
		cfg.Restarter.Supervisor = cfg.Revocation.Supervisor
		return worker.Run(ctx, cfg)
	})
	controlPlaneFlags(cmd, &cfg.CatalogURL, &cfg.Temporal, &cfg.TemporalAccess)
	requiredString(cmd, &store, "store", "the pageservers' store: a directory, or s3://BUCKET/PREFIX")
	cmd.Flags().DurationVar(&cfg.VacuumInterval, "vacuum-interval", time.Hour, "the time between scheduled vacuums; 0 for none")
	cmd.Flags().DurationVar(&cfg.RebalanceInterval, "rebalance-interval", 15*time.Minute, "the time between scheduled rebalances; 0 for none")
	revocationFlags(cmd.Flags(), &cfg.Revocation)
	restartFlags(cmd.Flags(), &cfg.Restarter)
	return cmd
}

func restartFlags(flags *pflag.FlagSet, r *activities.Restarter) {
	flags.StringVar((*string)(&r.Command), "restart-command", "", "a shell command that restarts the $VARVE_NODE_ROLE $VARVE_NODE_ID on $VARVE_NODE_HOST")
	flags.StringVar((*string)(&r.Webhook), "restart-webhook", "", "a URL to POST a node's role and id to, which restarts it")
	flags.StringVar((*string)(&r.WebhookToken), "restart-webhook-token", "", "the webhook's bearer token; VARVE_RESTART_WEBHOOK_TOKEN keeps it out of the process list")
}

func revocationFlags(flags *pflag.FlagSet, r *activities.Revocation) {
	flags.StringVar((*string)(&r.Command), "revoke-command", "", "a shell command that revokes the store credentials of the pageserver $VARVE_NODE_ID")
	flags.StringVar((*string)(&r.Webhook), "revoke-webhook", "", "a URL to POST a pageserver's id to, which revokes its store credentials")
	flags.StringVar((*string)(&r.WebhookToken), "revoke-webhook-token", "", "the webhook's bearer token; VARVE_REVOKE_WEBHOOK_TOKEN keeps it out of the process list")
	flags.DurationVar(&r.Delay, "revocation-delay", time.Minute, "how long a revocation takes to reach all of the store")
	flags.StringVar(&r.Supervisor, "supervisor", "", "the URL of the local cluster's supervisor, which `varve up` sets")
	cobra.CheckErr(flags.MarkHidden("supervisor"))
}
