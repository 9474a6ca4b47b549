package api

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

type (
	resetBranchRequest struct {
		BranchPath
		Body schemas.ResetBranchRequest
	}
	settingsRequest struct {
		TenantPath
		Body map[string]string `doc:"Any of pitr, gc_horizon, checkpoint_distance and split_threshold, such as 7d, 64MB or default"`
	}
	layersRequest struct {
		BranchPath
		Partition schemas.PartitionIndex `query:"partition"`
	}
)

func (a *API) historyRoutes(r router) {
	serve(r, "POST "+branchPath+"/reset", "reset-branch", "Put a branch back, and keep its old head as another branch", a.resetBranch)
	serve(r, "GET "+branchPath+"/layers", "list-layers", "List a branch's own layer files in one partition", a.listLayers)
	serve(r, "PATCH "+tenantPath+"/settings", "set-tenant", "Change some of a tenant's settings", a.changeSettings)
	serve(r, "POST "+tenantPath+"/compact", "compact-tenant", "Flush, compact, collect garbage and commit, and answer when that is done", a.compact)
}

// resolvePoint checks a point, and turns an age into a time: it counts from the request.
func resolvePoint(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	point, err := schemas.ParsePoint(text, time.Now(), nil)
	return point.String(), err
}

func (a *API) resetBranch(ctx context.Context, request *resetBranchRequest) (none schemas.Started, err error) {
	body := request.Body
	in := schemas.ResetBranchInput{Tenant: request.Tenant, Branch: request.Branch, From: body.From, KeepAs: body.KeepAs}
	if in.At, err = resolvePoint(body.At); err != nil {
		return none, err
	}
	if err := schemas.CheckBranchName(in.KeepAs); in.KeepAs != "" && err != nil {
		return none, err
	}
	if err := a.Catalog.CheckReset(ctx, in); err != nil {
		return none, err
	}
	return a.Temporal.Start(ctx, schemas.WorkflowResetBranch, "Reset branch "+in.Tenant+"/"+in.Branch, in)
}

func (a *API) listLayers(ctx context.Context, in *layersRequest) (none schemas.LayerMap, err error) {
	tenant, timeline, err := a.findBranch(ctx, &in.BranchPath)
	if err != nil {
		return none, err
	}
	route, err := a.Catalog.Route(ctx, tenant.ID)
	if err != nil {
		return none, err
	}
	if int(in.Partition) >= len(route.Partitions) {
		return none, schemas.Errorf(schemas.CodeNotFound, "tenant %s has no partition %d: it has %d, numbered from 0", tenant.Name, in.Partition, len(route.Partitions))
	}
	if route.Partitions[in.Partition].Ballot == schemas.Unregistered {
		return none, schemas.Errorf(schemas.CodeConflict, "partition %d of %s has yet to be split from its parent: see `varve op list`", in.Partition, tenant.Name)
	}
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	node := route.Partitions[in.Partition].Node
	layers, err := pageserver.New(node, a.Token).Layers(ctx, schemas.PartitionRef{Tenant: tenant.ID, Index: in.Partition}, timeline.Ref.Timeline)
	if err != nil {
		return none, fmt.Errorf("pageserver %d: %w", node.ID, err)
	}
	return layers, nil
}

func (a *API) changeSettings(ctx context.Context, in *settingsRequest) (none schemas.Tenant, err error) {
	tenant, err := a.Catalog.ChangeSettings(ctx, in.Tenant, in.Body)
	if err != nil {
		return none, err
	}
	err = a.onHolders(ctx, tenant.ID, func(context.Context, *pageserver.Client, catalog.Partition) error { return nil })
	if err == nil {
		return a.showTenant(ctx, &in.TenantPath)
	}
	described, lookupErr := a.describeTenant(ctx, tenant)
	described.Warning = fmt.Sprintf("the settings are saved, but take effect only once the controller has passed them on: %v", err)
	return described, lookupErr
}

func (a *API) compact(ctx context.Context, in *TenantPath) (none schemas.Tenant, err error) {
	tenant, err := a.Catalog.FindTenant(ctx, in.Tenant)
	if err != nil {
		return none, err
	}
	if tenant.State != schemas.Ready {
		return none, schemas.Errorf(schemas.CodeConflict, "tenant %s is %s: see `varve op list`", tenant.Name, tenant.State)
	}
	if tenant.Partitions > 1 { // No partition collects what another has yet to commit.
		err = a.onHolders(ctx, tenant.ID, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
			_, err := holder.Commit(ctx, p.Ref, p.Ballot)
			return err
		})
	}
	if err == nil {
		err = a.onHolders(ctx, tenant.ID, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
			return holder.Compact(ctx, p.Ref, p.Ballot)
		})
	}
	if err != nil {
		return none, fmt.Errorf("cannot compact tenant %s: %w", tenant.Name, err)
	}
	return a.showTenant(ctx, in)
}

// onHolders gives each partition's pageserver the tenant's present settings, and then
// makes a request of it. It leaves a partition that is claimed to its workflow.
func (a *API) onHolders(ctx context.Context, tenant schemas.TenantID, request func(context.Context, *pageserver.Client, catalog.Partition) error) error {
	partitions, err := a.Catalog.Partitions(ctx, tenant)
	if err != nil {
		return err
	}
	// Read second: a move that is claimed later has made none of these locations.
	held, err := a.Catalog.HeldClaims(ctx)
	if err != nil {
		return err
	}
	return pageserver.AskEach(ctx, partitions, func(ctx context.Context, _ int, p catalog.Partition) error {
		if slices.ContainsFunc(held, func(c catalog.Claim) bool { return c.Moves(p.Ref) }) {
			return schemas.Errorf(schemas.CodeConflict, "partition %d is being moved: see `varve op list`", p.Ref.Index)
		}
		holder, err := a.inform(ctx, p)
		if err == nil {
			err = request(ctx, holder, p)
		}
		if err != nil {
			return fmt.Errorf("pageserver %d: %w", p.Node, err)
		}
		return nil
	})
}

func (a *API) inform(ctx context.Context, p catalog.Partition) (*pageserver.Client, error) {
	node, err := a.Catalog.FindNode(ctx, schemas.RolePageserver, p.Node)
	if err != nil {
		return nil, err
	}
	holder, location := pageserver.New(node.Node, a.Token), p.Location(p.Node)
	brief, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	if err := holder.SetLocation(brief, location); err != nil {
		return nil, err
	}
	return holder, a.Catalog.ConfirmLocation(ctx, p.Node, location)
}
