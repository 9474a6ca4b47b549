package activities

import (
	"context"

	"go.temporal.io/sdk/activity"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// Standing is what a workflow must know of a claim to finish or undo its work.
type Standing struct {
	Workflow schemas.WorkflowName `json:"workflow"`
	Phase    catalog.Phase        `json:"phase"`
}

func holder(ctx context.Context) catalog.Holder {
	info := activity.GetInfo(ctx)
	return catalog.Holder{
		ID:        catalog.ClaimID(info.WorkflowExecution.RunID),
		Operation: schemas.OperationID(info.WorkflowExecution.ID),
		Workflow:  schemas.WorkflowName(info.WorkflowType.Name),
	}
}

// ClaimNewTenant reserves a tenant's name and chooses its nodes.
func (s *Steps) ClaimNewTenant(ctx context.Context, in schemas.CreateTenantInput) (catalog.ClaimID, error) {
	claim, err := s.catalog.ClaimNewTenant(ctx, holder(ctx), catalog.NewTenant{Name: in.Name, PGVersion: in.PGVersion, Partitions: in.Partitions, Secondaries: in.Secondaries})
	return claim.ID, err
}

// ClaimTenant marks a tenant as being deleted.
func (s *Steps) ClaimTenant(ctx context.Context, in schemas.DeleteTenantInput) (catalog.ClaimID, error) {
	claim, err := s.catalog.ClaimTenant(ctx, holder(ctx), in.Tenant)
	return claim.ID, err
}

// ClaimNewBranch reserves a branch's name and chooses its nodes.
func (s *Steps) ClaimNewBranch(ctx context.Context, in schemas.CreateBranchInput) (catalog.ClaimID, error) {
	ttl, err := schemas.ParseTTL(in.TTL)
	if err != nil {
		return "", err
	}
	claim, err := s.catalog.ClaimNewBranch(ctx, holder(ctx), in.Tenant, in.Name, in.From, in.Safekeepers...)
	if err == nil && ttl != 0 {
		err = s.catalog.SetTTL(ctx, claim.ID, ttl)
	}
	return claim.ID, err
}

// ClaimBranch marks a branch as being deleted.
func (s *Steps) ClaimBranch(ctx context.Context, in schemas.DeleteBranchInput) (catalog.ClaimID, error) {
	claim, err := s.catalog.ClaimBranch(ctx, holder(ctx), in.Tenant, in.Branch)
	return claim.ID, err
}

// ClaimPartition reserves a partition for a move.
func (s *Steps) ClaimPartition(ctx context.Context, in schemas.RelocateInput) (catalog.ClaimID, error) {
	claim, err := s.catalog.ClaimPartition(ctx, holder(ctx), in)
	return claim.ID, err
}

// Decide passes a deletion's point of no return.
func (s *Steps) Decide(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.Decide(ctx, id)
}

// Abort fences the forward steps, unless the point of no return has been passed, and
// says which it was.
func (s *Steps) Abort(ctx context.Context, id catalog.ClaimID) (Standing, error) {
	claim, err := s.catalog.Abort(ctx, id)
	return Standing{Workflow: claim.Workflow, Phase: claim.Phase}, err
}

// Release ends a claim whose work has been finished or undone.
func (s *Steps) Release(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.Release(ctx, id)
}
