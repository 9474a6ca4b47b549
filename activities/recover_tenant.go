package activities

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/recovery"
	"github.com/pgvarve/varve/services/objectstore"
)

// rescue is one attempt at one tenant.
type rescue struct {
	*Steps
	terms   RecoveryTerms
	attempt catalog.Attempt
	objects objectstore.Store
}

// RecoverTenant rebuilds a tenant's rows, attaches it, and gives each branch a log. A tenant
// that no retry would help is set aside, with the reason, and that is no failure of the step.
func (s *Steps) RecoverTenant(ctx context.Context, terms RecoveryTerms, id schemas.TenantID) (err error) {
	r := &rescue{Steps: s, terms: terms}
	if r.objects, err = s.store(); err != nil {
		return err
	}
	var due bool
	if r.attempt, due, err = s.catalog.AttemptTenant(ctx, terms.Run, id); err != nil || !due {
		return err
	}
	err = r.run(ctx)
	if err == nil || schemas.Retryable(err) || ctx.Err() != nil {
		return err
	}
	outcome, advice := schemas.TenantWaiting, "; put that right, and run `varve recover` again"
	switch {
	case errors.As(err, new(lackError)):
		advice = ""
	case schemas.CodeOf(err) == schemas.CodeBroken:
		outcome, advice = schemas.TenantDamaged, fmt.Sprintf(
			"; restore %s%s/ from a backup of the store, or remove that folder to give the tenant up, and run `varve recover` again", pageserver.TenantsFolder, id)
	}
	return s.catalog.SetTenantAside(ctx, terms.Run, id, outcome, err.Error()+advice)
}

func (r *rescue) run(ctx context.Context) error {
	offloaded, err := recovery.OffloadedTimelines(ctx, r.objects, r.attempt.Tenant)
	if err != nil {
		return err
	}
	if r.attempt.Plan == nil {
		survey, err := recovery.SurveyTenant(ctx, r.objects, r.attempt.Tenant, r.attempt.Txn.Epoch(), &readMeter{ctx: ctx})
		if err != nil {
			return err
		}
		if survey.Deleted || len(survey.Folders) == 0 {
			return r.catalog.RestoreTombstone(ctx, r.attempt, slices.Collect(maps.Keys(survey.Folders)), offloaded)
		}
		if err := r.restore(ctx, survey); err != nil {
			return err
		}
	} else if _, err := r.catalog.FindTenant(ctx, r.attempt.Tenant.String()); schemas.CodeOf(err) == schemas.CodeNotFound {
		return r.catalog.RestoreTombstone(ctx, r.attempt, nil, nil) // A user has given it up.
	}
	branches, err := r.revive(ctx)
	if err != nil {
		return err
	}
	return r.catalog.FinishTenant(ctx, r.attempt, branches, offloaded)
}

// restore decides what the tenant is, and records that in the store and then in the catalog.
func (r *rescue) restore(ctx context.Context, survey recovery.Survey) error {
	if err := r.catalog.NameTenant(ctx, survey.Tenant, survey.Name()); err != nil {
		return err
	}
	plan, err := survey.Plan()
	if err != nil {
		return err
	}
	if err := r.judgeLogs(ctx, plan.Timelines); err != nil {
		return err
	}
	first := plan.Sources[0]
	tenant := catalog.SalvagedTenant{Name: first.TenantName, Record: first.Tenant, Settings: first.Settings, Timelines: plan.Timelines, Notes: plan.Notes}
	if tenant.Partitions, err = survey.Reissue(ctx, r.objects, plan, r.attempt.Txn); err != nil {
		return err
	}
	return r.await(ctx, r.terms, func(bool) (lack string, err error) {
		r.attempt.Plan, err = r.catalog.RestoreTenant(ctx, r.attempt, tenant)
		if schemas.CodeOf(err) == schemas.CodeConflict { // The scheduler's, and it says what to start.
			return err.Error(), nil
		}
		return "", err
	})
}

// revive attaches the tenant, and returns once each branch has its log.
func (r *rescue) revive(ctx context.Context) ([]catalog.RescuedBranch, error) {
	err := r.onHolders(ctx, r.attempt.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		defer progress(ctx, fmt.Sprint("attached partition ", p.Ref.Index))
		return holder.SetLocation(ctx, p.Location(p.Node))
	})
	if err != nil {
		return nil, err
	}
	branches := make([]catalog.RescuedBranch, len(r.attempt.Plan))
	group, each := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for i, branch := range r.attempt.Plan {
		group.Go(func() (err error) {
			branches[i], err = r.reviveBranch(each, branch)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(branches, func(b catalog.RescuedBranch) bool { return !b.Log.Intact }) {
		return branches, nil
	}
	// The old WAL may go once the heirs' layers hold it.
	return branches, r.onHolders(ctx, r.attempt.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		_, err := holder.Commit(ctx, p.Ref, p.Ballot)
		return err
	})
}

func (r *rescue) reviveBranch(ctx context.Context, b catalog.BranchRescue) (done catalog.RescuedBranch, err error) {
	timeline, err := r.catalog.Timeline(ctx, schemas.TimelineRef{Tenant: r.attempt.Tenant, Timeline: b.Timeline})
	if err != nil {
		return done, err
	}
	done = catalog.RescuedBranch{BranchRescue: b, Lacking: b.Log.Lacking}
	report := schemas.BranchRecovery{Name: timeline.Name, ID: b.Timeline, Uploaded: b.Uploaded, LSN: b.Log.Head, Complete: true}
	if !b.Log.Intact {
		if report.LSN, done.Lacking, err = r.raiseHeir(ctx, b, timeline); err != nil {
			return done, fmt.Errorf("branch %s: %w", timeline.Name, err)
		}
		report.OldID, report.Complete = b.Old, b.Log.Head != 0 && report.LSN >= b.Log.Head
	}
	if len(done.Lacking) > 0 {
		report.Note = fmt.Sprintf("safekeepers %v have no copy of its log: they fetch one if they run, and otherwise `varve migrate` replaces them", done.Lacking)
	}
	done.Report = report
	return done, nil
}
