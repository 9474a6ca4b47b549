package cli

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) opPause() *cobra.Command {
	return a.starting("pause ID", "Hold an operation at its next safe point, and wait until it is there",
		func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
			started, err := api.Pause(ctx, schemas.OperationID(args[0]))
			return started, func() error {
				op, err := a.leave(ctx, api, started.ID, schemas.StatusRunning)
				if err != nil || op.Status == schemas.StatusPaused {
					return err
				}
				return schemas.Errorf(schemas.CodeConflict, "%s ended before it could pause: see `varve op show %s`", op.Type, op.ID)
			}, err
		})
}

func (a *app) opResume() *cobra.Command {
	return a.starting("resume ID", "Let a paused operation go on",
		func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
			started, err := api.Resume(ctx, schemas.OperationID(args[0]))
			return started, func() error {
				_, err := a.leave(ctx, api, started.ID, schemas.StatusPaused)
				return err
			}, err
		})
}

// leave waits until an operation has another status than from, and prints it.
func (a *app) leave(ctx context.Context, api *controller.Client, id schemas.OperationID, from schemas.Status) (op schemas.Operation, err error) {
	for op.Status = from; op.Status == from; {
		if op, err = api.Operation(ctx, id, progressInterval/5); err != nil {
			return op, fmt.Errorf("stopped waiting, but the request stands: see `varve op show %s` (%w)", id, cmp.Or(ctx.Err(), err))
		}
	}
	return op, a.print(op, func(t table) { t.row(fmt.Sprint(op.Type, " ", op.Status)) })
}
