package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) failover() *cobra.Command {
	var in schemas.FailoverInput
	cmd := a.operation("failover NODE", "Attach an offline pageserver's partitions elsewhere",
		func(ctx context.Context, api *controller.Client, args []string) (started schemas.Started, _ func() error, err error) {
			if in.Node, err = schemas.ParseNodeID(args[0]); err != nil {
				return started, nil, usagef("%s", err)
			}
			started, err = api.Failover(ctx, in)
			return started, nil, err
		})
	cmd.Flags().BoolVar(&in.Force, "force", false, "go on even if it answers its heartbeats")
	return cmd
}
