package activities

import (
	"context"

	"go.temporal.io/sdk/activity"
	"go.temporal.io/sdk/interceptor"

	"github.com/pgvarve/varve/schemas"
)

// Guard refuses every step but a recovery's while the catalog does not describe the object
// store. It comes after Interceptor, which turns the refusal into a Failure.
func Guard(steps *Steps) interceptor.WorkerInterceptor { return &workerGuard{steps: steps} }

type workerGuard struct {
	interceptor.WorkerInterceptorBase
	steps *Steps
}

func (g *workerGuard) InterceptActivity(_ context.Context, next interceptor.ActivityInboundInterceptor) interceptor.ActivityInboundInterceptor {
	return &activityGuard{interceptor.ActivityInboundInterceptorBase{Next: next}, g.steps}
}

type activityGuard struct {
	interceptor.ActivityInboundInterceptorBase
	steps *Steps
}

func (g *activityGuard) ExecuteActivity(ctx context.Context, in *interceptor.ExecuteActivityInput) (any, error) {
	if caller := activity.GetInfo(ctx).WorkflowType; caller == nil || caller.Name != string(schemas.WorkflowRecover) {
		if err := g.steps.catalog.Admit(ctx); err != nil {
			return nil, err
		}
	}
	return g.Next.ExecuteActivity(ctx, in)
}
