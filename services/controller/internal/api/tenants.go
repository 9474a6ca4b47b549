package api

import (
	"cmp"
	"context"
	"fmt"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	tenantsPath = prefix + "/tenant"
	tenantPath  = tenantsPath + "/{tenant}"
)

// TenantPath names a tenant. Huma fills only embedded structs that are exported.
type TenantPath struct {
	Tenant string `path:"tenant" doc:"A tenant's name or id"`
}

type (
	createTenantRequest struct{ Body schemas.CreateTenantInput }
	relocateRequest     struct {
		TenantPath
		Body schemas.RelocateRequest
	}
	txnsRequest struct {
		TenantPath
		Limit int `query:"limit" default:"1000" minimum:"1" maximum:"100000" doc:"How many of the latest to list"`
	}
)

func (a *API) tenantRoutes(r router) {
	serve(r, "GET "+tenantsPath, "list-tenants", "List the tenants", a.listTenants)
	serve(r, "POST "+tenantsPath, "create-tenant", "Create a tenant, with its branch main", a.createTenant)
	serve(r, "GET "+tenantPath, "show-tenant", "Show a tenant, its settings, its sizes and where its partitions are", a.showTenant)
	serve(r, "DELETE "+tenantPath, "delete-tenant", "Delete a tenant, with all its branches", a.deleteTenant)
	serve(r, "POST "+tenantPath+"/relocate", "relocate", "Move a partition to another pageserver", a.relocate)
	serve(r, "GET "+tenantPath+"/txn", "list-txns", "List a tenant's txns on the object store", a.listTxns)
}

func (a *API) listTenants(ctx context.Context, _ *struct{}) ([]schemas.Tenant, error) {
	return a.Catalog.DescribeTenants(ctx, nil)
}

func (a *API) showTenant(ctx context.Context, in *TenantPath) (schemas.Tenant, error) {
	tenant, err := a.Catalog.FindTenant(ctx, in.Tenant)
	if err != nil {
		return schemas.Tenant{}, err
	}
	described, err := a.describeTenant(ctx, tenant)
	if err == nil {
		described.Import, err = a.describeImport(ctx, tenant.ID)
	}
	if err != nil || described.State != schemas.Ready {
		return described, err
	}
	main, err := a.Catalog.FindTimeline(ctx, tenant, schemas.MainBranch)
	if err == nil {
		_, described.Usage, err = a.measure(ctx, main.Ref, 0)
	}
	if err != nil {
		described.Warning = err.Error()
	}
	return described, nil
}

// describeTenant returns what the catalog knows.
func (a *API) describeTenant(ctx context.Context, tenant catalog.Tenant) (schemas.Tenant, error) {
	described, err := a.Catalog.DescribeTenants(ctx, &tenant.ID)
	if err != nil {
		return schemas.Tenant{}, err
	}
	if len(described) == 0 {
		return schemas.Tenant{}, schemas.Errorf(schemas.CodeNotFound, "tenant %s has just been deleted: see `varve tenant list`", tenant.Name)
	}
	return described[0], nil
}

func (a *API) createTenant(ctx context.Context, request *createTenantRequest) (none schemas.Started, err error) {
	in := request.Body
	if err := checkTenantInput(in); err != nil {
		return none, err
	}
	if err := a.Catalog.CheckNewTenant(ctx, in.Name, in.Secondaries); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowCreateTenant, "Create tenant "+in.Name, in)
}

func checkTenantInput(in schemas.CreateTenantInput) error {
	if in.Secondaries != nil && *in.Secondaries < 0 {
		return schemas.Errorf(schemas.CodeInvalid, "cannot keep %d secondaries: ask for 0 or more", *in.Secondaries)
	}
	return cmp.Or(cmp.Or(in.Partitions, 1).Check(), schemas.CheckTenantName(in.Name))
}

func (a *API) deleteTenant(ctx context.Context, in *TenantPath) (none schemas.Started, err error) {
	if err := a.Catalog.CheckTenantDeletion(ctx, in.Tenant); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowDeleteTenant, "Delete tenant "+in.Tenant, schemas.DeleteTenantInput{Tenant: in.Tenant})
}

func (a *API) relocate(ctx context.Context, request *relocateRequest) (none schemas.Started, err error) {
	in := schemas.RelocateInput{Tenant: request.Tenant, Partition: request.Body.Partition, To: request.Body.To}
	if err := a.Catalog.CheckMove(ctx, in); err != nil {
		return none, err
	}
	summary := fmt.Sprintf("Move partition %d of %s to pageserver %d", in.Partition, in.Tenant, in.To)
	return a.Temporal.Start(ctx, schemas.WorkflowRelocate, summary, in)
}

func (a *API) listTxns(ctx context.Context, in *txnsRequest) ([]schemas.Txn, error) {
	tenant, err := a.Catalog.FindTenant(ctx, in.Tenant)
	if err != nil {
		return nil, err
	}
	return a.Catalog.Txns(ctx, tenant.ID, in.Limit)
}
