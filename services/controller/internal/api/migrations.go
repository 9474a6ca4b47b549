package api

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// maxListed bounds the requests in one reply. The operation moves the others as well.
const maxListed = 10_000

type (
	migrateSafekeeperRequest struct {
		Body schemas.MigrateSafekeeperInput
	}
	migrateTenantRequest struct {
		TenantPath
		Body schemas.MigrateRequest
	}
	migrateBranchRequest struct {
		BranchPath
		Body schemas.MigrateRequest
	}
)

func (a *API) migrationRoutes(r router) {
	serve(r, "PUT "+safekeepersPath+"/migrate", "migrate-safekeeper", "Move timelines off a safekeeper", a.migrateSafekeeper)
	serve(r, "PUT "+tenantPath+"/safekeeper_migrate", "migrate-tenant", "Give all of a tenant's branches one set of safekeepers", a.migrateTenant)
	serve(r, "PUT "+branchPath+"/safekeeper_migrate", "migrate-branch", "Give a branch other safekeepers", a.migrateBranch)
	serve(r, "PUT "+branchPath+"/safekeeper_migrate_abort", "abort-migration", "Return a branch to its old safekeepers", a.abortMigration)
}

func (a *API) migrateSafekeeper(ctx context.Context, request *migrateSafekeeperRequest) (planned schemas.MigrationsStarted, err error) {
	in, limit := request.Body, maxListed
	if err := in.Check(); err != nil {
		return planned, err
	}
	if in.Limit != nil {
		limit = min(limit, *in.Limit)
	}
	if planned, err = a.Catalog.CheckMigration(ctx, catalog.Selection{From: in.From, To: in.To}, limit); err != nil {
		return planned, err
	}
	planned.Started, err = a.Temporal.Start(ctx, schemas.WorkflowMigrateSafekeeper, fmt.Sprint("Move timelines off safekeeper ", in.From), in)
	return planned, err
}

func (a *API) migrateTenant(ctx context.Context, request *migrateTenantRequest) (planned schemas.MigrationsStarted, err error) {
	in := schemas.MigrateTenantInput{Tenant: request.Tenant, Safekeepers: request.Body.DesiredSet}
	if planned, err = a.Catalog.CheckMigration(ctx, catalog.Selection{Tenant: in.Tenant, Set: in.Safekeepers}, maxListed); err != nil {
		return planned, err
	}
	planned.Started, err = a.Temporal.Start(ctx, schemas.WorkflowMigrateTenant, fmt.Sprintf("Move %s to the safekeepers %v", in.Tenant, in.Safekeepers), in)
	return planned, err
}

// migrateBranch answers a request that is repeated with the operation that is at it.
func (a *API) migrateBranch(ctx context.Context, request *migrateBranchRequest) (started schemas.MigrationStarted, err error) {
	in := schemas.ChangeMembershipInput{Tenant: request.Tenant, Branch: request.Branch, Safekeepers: slices.Sorted(slices.Values(request.Body.DesiredSet))}
	if err := schemas.CheckSafekeeperSet(in.Safekeepers); err != nil {
		return started, err
	}
	_, timeline, err := a.findBranch(ctx, &request.BranchPath)
	if err != nil {
		return started, err
	}
	membership, err := a.Catalog.Membership(ctx, timeline)
	if err != nil {
		return started, err
	}
	if pending := membership.Migration; pending != nil && slices.Equal(pending.DesiredSet, in.Safekeepers) {
		return *pending, nil
	}
	if err := a.Catalog.CheckChange(ctx, in); err != nil {
		return started, err
	}
	started.MigrationRequest = schemas.MigrationRequest{TimelineRef: timeline.Ref, DesiredSet: in.Safekeepers}
	summary := fmt.Sprintf("Move %s/%s to the safekeepers %v", in.Tenant, in.Branch, in.Safekeepers)
	started.Started, err = a.Temporal.Start(ctx, schemas.WorkflowChangeMembership, summary, in)
	return started, err
}

// abortMigration needs only the catalog: the reconciler tells the old set, if the driver does not.
func (a *API) abortMigration(ctx context.Context, in *BranchPath) (aborted schemas.MigrationAborted, err error) {
	// No workflow has this id, so the reconciler finds it dead.
	nobody := "abort-" + rand.Text()
	orphan := catalog.Driver{Run: nobody, Holder: catalog.Holder{
		ID: catalog.ClaimID(nobody), Operation: schemas.OperationID("finish-pending-" + nobody), Workflow: schemas.WorkflowFinishPending,
	}}
	driver, err := a.Catalog.AbortChange(ctx, in.Tenant, in.Branch, orphan)
	if err != nil {
		return aborted, err
	}
	if driver.Workflow == schemas.WorkflowChangeMembership { // Any other has more timelines to move.
		if err := a.Temporal.Cancel(ctx, driver.Operation); err != nil {
			slog.InfoContext(ctx, "the operation of an aborted change was not cancelled", "operation", driver.Operation, "error", err)
		}
	}
	_, timeline, err := a.findBranch(ctx, in)
	return schemas.MigrationAborted{ID: driver.Operation, Configuration: timeline.Configuration}, err
}
