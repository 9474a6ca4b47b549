package activities

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	compute "github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/postgres"
)

// SupportedVersion is the version of PostgreSQL that a tenant gets if it asks for none.
const SupportedVersion = postgres.DefaultVersion

// newTimeline returns the timeline that a working claim creates.
func (s *Steps) newTimeline(ctx context.Context, id catalog.ClaimID) (catalog.Timeline, error) {
	claim, err := s.claimIn(ctx, id, catalog.Working)
	if err != nil {
		return catalog.Timeline{}, err
	}
	return s.catalog.Timeline(ctx, claim.TimelineRef())
}

// CheckVersion refuses a new tenant whose version of PostgreSQL cannot be run.
func (s *Steps) CheckVersion(ctx context.Context, id catalog.ClaimID) error {
	main, err := s.newTimeline(ctx, id)
	if err != nil {
		return err
	}
	if err := postgres.CheckVersion(main.Origin.PGVersion); err != nil {
		return err
	}
	return s.callIfActive(ctx, schemas.RoleCompute, main.Compute, func(ctx context.Context, node schemas.Node) error {
		installed, err := compute.New(node, s.token).Versions(ctx)
		switch version := main.Origin.PGVersion; {
		case err != nil:
			return err
		case !slices.Contains(installed, version):
			return schemas.Errorf(schemas.CodeInvalid,
				"PostgreSQL %d is not installed on compute agent %d, which has %v: choose one of those, or install it there "+
					"(apt-get install postgresql-%[1]d), or name its bin folder with --pg-bin",
				version, node.ID, installed)
		}
		return nil
	})
}

// AttachTenant has a new tenant's pageservers load its empty partitions.
func (s *Steps) AttachTenant(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Working)
	if err != nil {
		return err
	}
	return s.onHolders(ctx, claim.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		return holder.SetLocation(ctx, p.Location(p.Node))
	})
}

// Initdb makes a new cluster, and has the pageservers commit it as the main branch.
func (s *Steps) Initdb(ctx context.Context, id catalog.ClaimID) error {
	main, err := s.newTimeline(ctx, id)
	if err != nil || main.Origin.Start != 0 {
		return err
	}
	tenant, err := s.catalog.FindTenant(ctx, main.Ref.Tenant.String())
	if err != nil {
		return err
	}
	request := compute.InitdbRequest{
		Timeline: main.Ref, Name: main.Name, PGVersion: tenant.PGVersion, Superuser: tenant.Superuser, Password: tenant.Password,
	}
	if request.Safekeepers, err = s.catalog.SafekeeperRoute(ctx, main.Configuration); err != nil {
		return err
	}
	// The agent makes the request of the holder, which can fail over meanwhile.
	first, err := s.catalog.Partition(ctx, schemas.PartitionRef{Tenant: tenant.ID})
	if err != nil {
		return err
	}
	if request.Pageservers, err = s.catalog.Route(ctx, tenant.ID); err != nil {
		return err
	}
	ctx, done := context.WithCancel(ctx)
	defer done()
	go s.countImports(ctx, tenant.ID)
	return s.onHolder(ctx, first, func(ctx context.Context, _ *pageserver.Client, _ catalog.Partition) error {
		return s.call(ctx, schemas.RoleCompute, main.Compute, func(ctx context.Context, node schemas.Node) error {
			origin, err := compute.New(node, s.token).Initdb(ctx, request)
			if err != nil {
				return err
			}
			return s.catalog.RecordOrigin(ctx, id, origin)
		})
	})
}

// countImports notes each of a new tenant's partitions that commits, until ctx ends.
func (s *Steps) countImports(ctx context.Context, tenant schemas.TenantID) {
	for sleep(ctx, HeartbeatInterval) == nil {
		if all, err := s.catalog.Partitions(ctx, tenant); err == nil {
			left := slices.DeleteFunc(all, func(p catalog.Partition) bool { return p.Committed.Txn != 0 })
			progress(ctx, fmt.Sprintf("%d partitions have yet to commit", len(left)))
		}
	}
}

// PlaceSecondaries sets a new tenant's secondaries downloading, and waits for none.
func (s *Steps) PlaceSecondaries(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Working)
	if err != nil {
		return err
	}
	return s.eachPartition(ctx, claim.Tenant, func(ctx context.Context, p catalog.Partition) error { return s.placeSecondaries(ctx, id, p) })
}

func (s *Steps) placeSecondaries(ctx context.Context, id catalog.ClaimID, p catalog.Partition) error {
	for _, secondary := range p.Secondaries {
		if err := s.announce(ctx, id, p.Ref, secondary); err != nil {
			return err
		}
		err := s.try(ctx, schemas.RolePageserver, secondary, func(ctx context.Context, node schemas.Node) error {
			_, err := pageserver.New(node, s.token).Warm(ctx, p.Ref, p.Committed)
			return err
		})
		if err != nil {
			slog.WarnContext(ctx, "a secondary stays cold", "partition", p.Ref, "pageserver", secondary, "error", err)
		}
	}
	return nil
}

// DetachTenant takes a tenant that is being removed from its pageservers. Its objects
// stay, for only vacuum deletes them.
func (s *Steps) DetachTenant(ctx context.Context, id catalog.ClaimID) error {
	if err := s.catalog.DetachTenant(ctx, id); err != nil {
		return err
	}
	claim, err := s.catalog.Claim(ctx, id)
	if err != nil {
		return err
	}
	s.markDeleted(ctx, claim.Tenant)
	return s.eachPartition(ctx, claim.Tenant, func(ctx context.Context, p catalog.Partition) error {
		nodes, err := s.catalog.PendingPageservers(ctx, p.Ref)
		if err != nil {
			return err
		}
		for _, node := range nodes {
			if err := s.deliver(ctx, p, node); err != nil {
				return err
			}
		}
		return nil
	})
}
