package compute

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/compute/internal/pace"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

const (
	defaultCacheBudget    = 8 << 30
	defaultMaxIngestLag   = 256 << 20
	defaultMaxUnstoredWAL = 16 << 30
	// smallestWALBudget is one segment, as PostgreSQL is held back only between two.
	smallestWALBudget = 16 << 20
	routeTimeout      = time.Second
)

// Budgets bounds what each endpoint may use, in bytes. Zero means the default.
type Budgets struct {
	// Cache bounds the fetched blocks that it has not written; 8 GiB.
	Cache int64
	// IngestLag is how far its WAL may lead a working pageserver before its writers are slowed; 256 MiB.
	IngestLag int64
	// UnstoredWAL is how far its WAL may lead the object store before its writers wait; 16 GiB.
	UnstoredWAL int64
}

func (b Budgets) limits() pace.Limits {
	return pace.Limits{Lag: uint64(cmp.Or(b.IngestLag, defaultMaxIngestLag)), Unstored: uint64(cmp.Or(b.UnstoredWAL, defaultMaxUnstoredWAL))}
}

func (b Budgets) check() error {
	if limits := b.limits(); min(b.Cache, b.IngestLag, b.UnstoredWAL) < 0 || min(limits.Lag, limits.Unstored) < smallestWALBudget {
		return schemas.Errorf(schemas.CodeInvalid, "an endpoint cannot work within these budgets: give --max-ingest-lag and --max-unstored-wal at least %dMB each", smallestWALBudget>>20)
	}
	return nil
}

func (a *agent) applyBudgets() {
	a.env.CacheBudget = cmp.Or(a.config.Budgets.Cache, defaultCacheBudget)
	a.env.Pacing = endpoint.Pacing{Limits: a.config.Budgets.limits(), Progress: a.routes.progress}
}

// progress asks each partition how far it has come. It needs the controller only to
// learn of a move that this agent was not told of.
func (r *routes) progress(ctx context.Context, ref schemas.TimelineRef) (pace.Progress, error) {
	progress, err := r.slowest(ctx, r.set(schemas.TenantRoute{Tenant: ref.Tenant}), ref.Timeline)
	if err == nil {
		return progress, nil
	}
	// A pageserver that hangs has used up ctx, and may be the very one that was replaced.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), routeTimeout)
	defer cancel()
	if route, failure := r.ask(ctx, ref.Tenant); failure == nil {
		r.set(route)
	}
	return progress, err
}

func (r *routes) slowest(ctx context.Context, route schemas.TenantRoute, id schemas.TimelineID) (none pace.Progress, err error) {
	serving := route.Serving()
	if len(serving) == 0 {
		return none, schemas.Errorf(schemas.CodeUnavailable, "tenant %s is attached to no pageserver", route.Tenant)
	}
	lines := make([]pageserver.TimelineStatus, len(serving))
	err = pageserver.AskEach(ctx, serving, func(ctx context.Context, i int, p schemas.PartitionRoute) error {
		ref := schemas.PartitionRef{Tenant: route.Tenant, Index: p.Index}
		status, err := pageserver.New(p.Node, r.token).Status(ctx, ref)
		line, loaded := status.Timelines[id]
		if lines[i] = line; err == nil && (!loaded || status.Rejected) {
			return schemas.Errorf(schemas.CodeUnavailable, "pageserver %d does not hold timeline %s of partition %s", p.Node.ID, id, ref)
		}
		return err
	})
	if err != nil {
		return none, err
	}
	slowest := pace.Progress{Ingested: math.MaxUint64, Stored: math.MaxUint64}
	for _, line := range lines {
		slowest = pace.Progress{Ingested: min(slowest.Ingested, line.LastRecord), Stored: min(slowest.Stored, line.RemoteConsistent)}
	}
	return slowest, nil
}
