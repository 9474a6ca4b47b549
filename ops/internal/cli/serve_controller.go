package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/rest"
)

func (a *app) serveController() *cobra.Command {
	var (
		node  rest.NodeConfig
		cfg   controller.Config
		store string
	)
	cmd := a.server(schemas.RoleController, "Serve the REST API, and grant txns", &node, func(ctx context.Context) (err error) {
		if cfg.DetectionTime == 0 {
			return usagef("a detection time of 0 cannot work: leave --detection-time out for %s", controller.DefaultDetectionTime)
		}
		if cfg.Store, err = objectstore.OpenEvenIfDown(ctx, store); err != nil {
			return err
		}
		cfg.Listen, cfg.Token = node.Listen, node.Token
		return controller.Run(ctx, cfg)
	})
	controlPlaneFlags(cmd, &cfg.CatalogURL, &cfg.Temporal, &cfg.TemporalAccess)
	requiredString(cmd, &store, "store", "the pageservers' store, which the catalog is checked against: a directory, or s3://BUCKET/PREFIX")
	cmd.Flags().StringVar(&cfg.TemporalUI, "temporal-ui", "", "the URL of the Temporal UI, for links to operations")
	cmd.Flags().StringVar(&cfg.ControlPlaneURL, "control-plane-url", "", "a server that is sent /notify-attach and /notify-safekeepers")
	cmd.Flags().StringVar((*string)(&cfg.ControlPlaneToken), "control-plane-token", "", "its bearer token; VARVE_CONTROL_PLANE_TOKEN keeps it out of the process list")
	cmd.Flags().DurationVar(&cfg.DetectionTime, "detection-time", controller.DefaultDetectionTime, "how long a node may be silent before it is offline, and fails over")
	return cmd
}
