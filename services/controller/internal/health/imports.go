package health

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// idleSlots describes the slots that stand still, and so fill their sources' disks. A
// catalog or an agent that does not answer is a problem of its own.
func (c *Checker) idleSlots(ctx context.Context) []string {
	open, _ := c.Catalog.OpenImports(ctx, 0)
	problems := make([]string, len(open))
	var asked errgroup.Group
	asked.SetLimit(probesInFlight)
	for at, i := range open {
		asked.Go(func() error {
			problems[at] = c.slotProblem(ctx, i)
			return nil
		})
	}
	_ = asked.Wait() // None fails.
	return slices.DeleteFunc(problems, func(problem string) bool { return problem == "" })
}

func (c *Checker) slotProblem(ctx context.Context, i catalog.Import) string {
	if i.DropError != "" {
		return fmt.Sprintf("the slot %s is still on %s: %s", schemas.SlotName(i.Tenant), i.Described, i.DropError)
	}
	if i.State != catalog.Following || !i.Active() {
		return ""
	}
	if node, err := c.Catalog.FindNode(ctx, schemas.RoleCompute, i.Compute); err == nil {
		if job, _ := compute.New(node.Node, c.Token).RunImport(ctx, i.Ref(), compute.WAL); job.Failure != nil {
			return fmt.Sprintf("tenant %s does not follow its source: %s", i.TenantName, job.Failure.Detail)
		}
	}
	return ""
}
