package cli

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/layerplot"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) debug() *cobra.Command {
	var partition schemas.PartitionIndex
	layers := a.onBranch("layers TENANT/BRANCH", "Draw a branch's layer files by key and LSN, as an SVG on standard output",
		func(ctx context.Context, api *controller.Client, tenant, branch string) error {
			layers, err := api.Layers(ctx, tenant, branch, partition)
			if err != nil {
				return err
			}
			if a.json {
				return a.print(layers, nil)
			}
			_, err = os.Stdout.Write(layerplot.SVG(tenant+"/"+branch, layers))
			return err
		})
	layers.Flags().Uint32Var((*uint32)(&partition), "partition", 0, "which partition")
	return group("debug", "Look inside the storage", layers)
}
