package activities

import (
	"context"

	"github.com/pgvarve/varve/schemas"
)

// Evacuation is the next round of emptying a pageserver. It is zero if nothing is left.
type Evacuation struct {
	FailOver bool                    `json:"fail_over,omitempty"`
	Moves    []schemas.RelocateInput `json:"moves,omitempty"`
}

// PlanEvacuation fails, to be retried, while all that is left must wait for something else.
func (s *Steps) PlanEvacuation(ctx context.Context, in schemas.EvacuateInput) (plan Evacuation, err error) {
	node, err := s.catalog.FindNode(ctx, schemas.RolePageserver, in.Node)
	if err != nil {
		return plan, err
	}
	if node.Policy != schemas.PolicyDecommissioning && node.Policy != schemas.PolicyDecommissioned {
		return plan, schemas.Errorf(schemas.CodeConflict,
			"pageserver %d has the policy %s, and would be filled again: use `varve pageserver decommission %d`", in.Node, node.Policy, in.Node)
	}
	if in.Force || node.Availability == schemas.Offline {
		if dependents, err := s.catalog.Dependents(ctx, in.Node, 1); err != nil || len(dependents) > 0 {
			return Evacuation{FailOver: true}, err
		}
	}
	movable, inUse, err := s.catalog.Movable(ctx, in.Node, fanOut)
	if err != nil || !inUse {
		return plan, err
	}
	if len(movable) == 0 {
		return plan, schemas.Errorf(schemas.CodeUnavailable, "waiting for other operations that use pageserver %d: see `varve op list`", in.Node)
	}
	// Moves that found no room would count as failures, and a few of those end the evacuation.
	if err := s.catalog.CheckRoom(ctx); err != nil {
		return plan, err
	}
	targets, err := s.successors(ctx, in.Node, movable)
	for _, p := range movable {
		plan.Moves = append(plan.Moves, schemas.RelocateInput{Tenant: p.Ref.Tenant.String(), Partition: p.Ref.Index, To: targets[p.Ref]})
	}
	return plan, err
}
