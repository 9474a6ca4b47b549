package compute

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// exitPatience is how long endpoints may take to stop cleanly when the agent is told to end.
const exitPatience = 5 * time.Second

// overdueAfter returns a channel that closes exitPatience after ctx has ended.
func overdueAfter(ctx context.Context) <-chan struct{} {
	overdue := make(chan struct{})
	context.AfterFunc(ctx, func() { time.AfterFunc(exitPatience, func() { close(overdue) }) })
	return overdue
}

// belong joins the cluster, and registers again whenever the controller has forgotten this
// agent. The assignment is then of no use: the controller starts and stops what differs.
func (a *agent) belong(ctx context.Context, node schemas.Node) error {
	if err := a.join(ctx, node); err != nil {
		return err
	}
	return a.controller.StayRegistered(ctx, schemas.RoleCompute, node.ID, func(ctx context.Context) error {
		_, err := a.register(ctx, node)
		return err
	})
}

func (a *agent) register(ctx context.Context, node schemas.Node) (assignment schemas.Assignment, err error) {
	err = rest.RetryAloud(ctx, "cannot register with the controller yet", func() (err error) {
		assignment, err = a.controller.Register(ctx, schemas.RoleCompute, node)
		return err
	})
	return assignment, err
}
