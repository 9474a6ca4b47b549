package cli

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) op() *cobra.Command {
	byID := func(use, short string, run func(context.Context, *controller.Client, schemas.OperationID) error) *cobra.Command {
		return a.remote(use, short, func(ctx context.Context, api *controller.Client, args []string) error {
			return run(ctx, api, schemas.OperationID(args[0]))
		})
	}
	return group("op", "Watch, pause and cancel operations", a.opList(), a.opPause(), a.opResume(),
		byID("show ID", "Show an operation and its steps", func(ctx context.Context, api *controller.Client, id schemas.OperationID) error {
			op, err := api.Operation(ctx, id, 0)
			if err != nil {
				return err
			}
			return a.print(op, func(t table) { drawOperation(t, op) })
		}),
		byID("wait ID", "Wait until an operation ends; fail unless it completed", func(ctx context.Context, api *controller.Client, id schemas.OperationID) error {
			return a.conclude(ctx, api, id, schemas.StatusCompleted)
		}),
		byID("cancel ID", "Cancel an operation, and wait until it is undone", func(ctx context.Context, api *controller.Client, id schemas.OperationID) error {
			if err := api.Cancel(ctx, id); err != nil {
				return err
			}
			return a.conclude(ctx, api, id, schemas.StatusCancelled)
		}))
}

func clock(t time.Time) string { return t.Local().Format(time.DateTime) }

func drawOperation(t table, op schemas.Operation) {
	t.row("ID", oneLine(string(op.ID)))
	t.optional("Summary", oneLine(op.Summary))
	t.row("Type", op.Type)
	t.row("Status", op.Status)
	t.optional("Progress", progressText(op.Progress))
	t.row("Started", clock(op.StartedAt))
	t.row("Took", took(op))
	t.optional("Part of", oneLine(string(op.Parent)))
	t.optional("Waiting for", op.Waiting)
	t.optional("Error", oneLine(op.Error))
	t.optional("Result", string(op.Result))
	t.optional("Temporal UI", op.URL)
	drawSplit(t, op.Partitions)
	t.row()
	t.row("STEP", "STATUS", "NOTE")
	for _, step := range op.Steps {
		t.row(oneLine(step.Name), step.Status, oneLine(cmp.Or(step.Error, progressText(step.Progress), step.Note)))
	}
}

// starter starts an operation. Its second result, if not nil, prints what the operation made.
type starter func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error)

// operation is a command that starts an operation and, unless told not to, waits for it.
func (a *app) operation(use, short string, start starter) *cobra.Command {
	return a.starting(use, short, func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
		started, show, err := start(ctx, api, args)
		return started, func() error {
			if show == nil {
				return a.conclude(ctx, api, started.ID, schemas.StatusCompleted)
			}
			op, err := follow(ctx, api, started.ID)
			if err = cmp.Or(err, outcome(op, schemas.StatusCompleted)); err != nil {
				return err
			}
			return show()
		}, err
	})
}

// starting is operation for a starter whose second result does the waiting too.
func (a *app) starting(use, short string, start starter) *cobra.Command {
	var noWait bool
	cmd := a.remote(use, short, func(ctx context.Context, api *controller.Client, args []string) error {
		started, wait, err := start(ctx, api, args)
		if err != nil {
			return err
		}
		if noWait {
			a.json = true
			return a.print(started, nil)
		}
		progressf("%s", cmp.Or(started.URL, string(started.ID)))
		return wait()
	})
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "print the operation's id and return")
	return cmd
}

// conclude waits for an operation, prints it, and fails unless it ended as wanted.
func (a *app) conclude(ctx context.Context, api *controller.Client, id schemas.OperationID, want schemas.Status) error {
	op, err := follow(ctx, api, id)
	if err != nil {
		return err
	}
	return cmp.Or(a.print(op, func(t table) { t.row(fmt.Sprint(op.Type, " ", op.Status)) }), outcome(op, want))
}

func outcome(op schemas.Operation, want schemas.Status) error {
	switch op.Status {
	case want:
		return nil
	case schemas.StatusCompleted:
		return schemas.Errorf(schemas.CodeConflict, "%s was past its point of no return, and has completed", op.Type)
	case schemas.StatusCancelled:
		return schemas.Errorf(schemas.CodeConflict, "%s was cancelled", op.Type)
	}
	return schemas.Errorf(cmp.Or(op.ErrorCode, schemas.CodeInternal), "%s", cmp.Or(op.Error, string(op.Type)+" failed"))
}
