package activities

import (
	"cmp"
	"context"
	"time"

	compute "github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/conninfo"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// The data of an import moves in jobs of the compute agent. These steps start them and
// watch them, so the death of a worker costs nothing.

const (
	jobPause = 25 * time.Millisecond
	// sourcePatience is how long an import waits for a source that has stopped sending WAL.
	sourcePatience = 10 * time.Minute
)

// CheckSource records where the tenant comes from, and refuses a server that cannot be imported.
func (s *Steps) CheckSource(ctx context.Context, id catalog.ClaimID, in schemas.ImportInput) error {
	var source *schemas.Source
	if in.From != "" {
		params, err := conninfo.Parse(in.From)
		if err != nil {
			return err
		}
		given, err := params.Source()
		if source = &given; err != nil {
			return err
		}
	}
	if err := s.catalog.BeginImport(ctx, id, in, source); err != nil {
		return err
	}
	i, err := s.claimedImport(ctx, id)
	if err != nil {
		return err
	}
	if i.Source == nil {
		return s.CheckVersion(ctx, id)
	}
	return s.callIfActive(ctx, schemas.RoleCompute, i.Compute, func(ctx context.Context, node schemas.Node) error {
		found, err := compute.New(node, s.token).CheckSource(ctx, compute.SourceRequest{Tenant: i.Tenant, Source: *i.Source})
		if err != nil {
			return err
		}
		return s.catalog.RecordFindings(ctx, id, found.PGVersion, found.Warnings)
	})
}

func (s *Steps) claimedImport(ctx context.Context, id catalog.ClaimID) (catalog.Import, error) {
	claim, err := s.claimIn(ctx, id, catalog.Working)
	if err != nil {
		return catalog.Import{}, err
	}
	i, _, err := s.catalog.ImportOf(ctx, claim.Tenant)
	return i, err
}

// watchJob starts a part of an import, and returns when that has ended or enough says so.
func (s *Steps) watchJob(ctx context.Context, i catalog.Import, part compute.Part, enough func(compute.Job) bool) (job compute.Job, err error) {
	err = s.callIfActive(ctx, schemas.RoleCompute, i.Compute, func(ctx context.Context, node schemas.Node) (err error) {
		for began := time.Now(); err == nil; err = sleep(ctx, min(jobPause+time.Since(began)/50, HeartbeatInterval/2)) {
			if job, err = compute.New(node, s.token).RunImport(ctx, i.Ref(), part); err != nil || enough(job) || job.Ended {
				break
			}
		}
		return err
	})
	return job, err
}

// CopyFiles has every partition commit the source's data directory as the origin of main.
func (s *Steps) CopyFiles(ctx context.Context, id catalog.ClaimID) error {
	main, err := s.newTimeline(ctx, id)
	if err != nil || main.Origin.Start != 0 {
		return err
	}
	i, err := s.claimedImport(ctx, id)
	if err != nil {
		return err
	}
	job, err := s.watchJob(ctx, i, compute.Files, func(job compute.Job) bool {
		showProgress(ctx, job.Progress.Done, job.Progress.Total, schemas.UnitBytes)
		return false
	})
	switch failure := job.Err(); {
	case err != nil:
		return err
	case schemas.Retryable(failure):
		return cmp.Or(s.discardCopy(ctx, id, i.Ref(), failure), failure)
	case failure != nil:
		return failure
	}
	files := job.Copied
	return s.catalog.RecordCopy(ctx, id, catalog.Copy{
		Timeline: i.Ref().Timeline, Origin: files.Origin, Consistent: files.Consistent, Lineage: files.Lineage, Database: files.Database, Warnings: files.Warnings,
	})
}

// discardCopy makes way for another copy. Some partitions may hold the failed one, or be
// about to commit it, which their tombstones prevent.
func (s *Steps) discardCopy(ctx context.Context, id catalog.ClaimID, failed schemas.TimelineRef, cause error) error {
	err := s.onHolders(ctx, failed.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		return holder.DeleteTimeline(ctx, p.Ref, failed.Timeline, p.Ballot)
	})
	if err != nil {
		return err
	}
	return s.catalog.RenewTimeline(ctx, id, failed.Timeline, cause)
}

// TakeWAL creates main's log, and returns once a quorum holds it up to the consistent point.
func (s *Steps) TakeWAL(ctx context.Context, id catalog.ClaimID) error {
	i, err := s.claimedImport(ctx, id)
	if err != nil {
		return err
	}
	main, err := s.catalog.Timeline(ctx, i.Ref())
	if err != nil || !i.Active() || i.Consistent == main.Origin.Start {
		return err
	}
	route, err := s.catalog.SafekeeperRoute(ctx, main.Configuration)
	if err != nil {
		return err
	}
	if _, err := s.createLog(ctx, main, route.Nodes); err != nil {
		return err
	}
	start := main.Origin.Start
	job, err := s.watchJob(ctx, i, compute.WAL, func(job compute.Job) bool {
		showProgress(ctx, min(max(job.LSN, start), i.Consistent)-start, i.Consistent-start, schemas.UnitBytes)
		return job.Failure != nil || i.Follow && job.LSN >= i.Consistent
	})
	switch failure := job.Err(); {
	case err != nil || job.LSN >= i.Consistent:
		return err
	case job.Ended || time.Since(job.FailedAt) > sourcePatience:
		return schemas.Errorf(schemas.CodeConflict, "the WAL that makes the backup consistent cannot be had: %w", failure)
	default:
		return failure
	}
}

// MarkConsistent has every partition commit main with a history that starts at the consistent point.
func (s *Steps) MarkConsistent(ctx context.Context, id catalog.ClaimID) error {
	i, err := s.claimedImport(ctx, id)
	if err != nil {
		return err
	}
	main, err := s.catalog.Timeline(ctx, i.Ref())
	if err != nil || i.Consistent == main.Origin.Start {
		return err
	}
	if !i.Follow {
		// Safekeepers that have restarted may have forgotten that the WAL is committed.
		if _, err := s.head(ctx, main, nil); err != nil {
			return err
		}
	}
	route, err := s.catalog.SafekeeperRoute(ctx, main.Configuration)
	if err != nil {
		return err
	}
	return s.onHolders(ctx, i.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		if err := holder.SetSafekeepers(ctx, p.Ref, main.Ref.Timeline, route); err != nil {
			return err
		}
		goal := pageserver.Status{Timelines: map[schemas.TimelineID]pageserver.TimelineStatus{main.Ref.Timeline: {LastRecord: i.Consistent}}}
		if err := chase(ctx, holder, p, goal); err != nil {
			return err
		}
		return holder.MarkConsistent(ctx, p.Ref, main.Ref.Timeline, pageserver.Consistent{Ballot: p.Ballot, LSN: i.Consistent})
	})
}

// KeepFollowing leaves the follower running when the workflow ends.
func (s *Steps) KeepFollowing(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.KeepFollowing(ctx, id)
}
