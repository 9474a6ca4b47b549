// Package reconciler repairs what workflows could not: it has the claims of dead
// workflows settled, tells nodes what they missed, and keeps their availability current.
// It also starts failovers, and keeps each partition's secondaries in place.
//
// All its work is recorded in the catalog, and is idempotent. A pass does what it can
// within its bounds, and leaves the rest to the next.
package reconciler

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
)

const (
	passPause   = time.Second
	passTimeout = time.Minute
	nodeTimeout = 20 * time.Second // For all of a pass's work on one node.
	maxParallel = 16
	maxItems    = 256 // Of one kind, for one node, in one pass.
)

// Workflows is what the reconciler needs of Temporal.
type Workflows interface {
	Alive(ctx context.Context, id schemas.OperationID, run string) (bool, error)
	Settle(ctx context.Context, dead schemas.OperationID, run string) (started bool, err error)
	Ensure(ctx context.Context, id schemas.OperationID, name schemas.WorkflowName, summary string, input any) (started bool, err error)
}

// Config is what a Reconciler needs beside its collaborators.
type Config struct {
	Token        schemas.Secret // Of the nodes.
	ControlPlane Webhook
	Detection    time.Duration // How long a node may be silent; zero for DefaultDetection.
}

// pass is one round of one kind of work.
type pass func(context.Context) error

// Reconciler runs the passes.
type Reconciler struct {
	catalog      *catalog.Catalog
	workflows    Workflows
	endpoints    *endpoints.Manager
	token        schemas.Secret
	controlPlane Webhook
	repairs      metric.Int64Counter

	life   context.Context // Of Run.
	lead   leadership
	beats  heartbeats
	lull   lull
	lost   chan struct{} // Holds a value when a node has just been lost.
	routes sync.Map      // From an agent's NodeID to the route versions that it has taken.
}

// New returns a Reconciler.
func New(c *catalog.Catalog, workflows Workflows, manager *endpoints.Manager, config Config) (*Reconciler, error) {
	r := &Reconciler{
		catalog: c, workflows: workflows, endpoints: manager, token: config.Token, controlPlane: config.ControlPlane,
		life: context.Background(), lost: make(chan struct{}, 1),
	}
	r.beats.judge = &judge{detection: cmp.Or(config.Detection, DefaultDetection)}
	meter := otel.Meter("varve/controller")
	var err error
	r.repairs, err = meter.Int64Counter("varve.controller.repairs",
		metric.WithDescription("What the reconciler has done for dead workflows and for nodes that missed news"))
	if err != nil {
		return nil, err
	}
	r.lead.gauge, err = meter.Int64Gauge("varve.controller.leader",
		metric.WithDescription("1 while this controller is the one that judges nodes and reconciles"))
	if err != nil {
		return nil, err
	}
	r.beats.doubting, err = meter.Int64Gauge("varve.controller.self_suspicion",
		metric.WithDescription("1 while the controller distrusts its heartbeats for this reason, and starts no failover"))
	return r, err
}

// Run returns when ctx ends. Each kind of pass has its own loop, so that a role that
// is down holds up no other.
func (r *Reconciler) Run(ctx context.Context) {
	var loops sync.WaitGroup
	r.life = ctx
	_ = r.campaign(ctx) // So that a lone controller starts at once. The loop reports a failure.
	defer r.resign(ctx)
	loops.Go(func() { repeat(ctx, "temporal", r.watchTemporal, every(temporalPause), nil) })
	loops.Go(func() { repeat(ctx, "leadership", r.campaign, every(campaignPause), nil) })
	loops.Go(func() { repeat(ctx, "catalog", r.watchCatalog, every(passPause), nil) })
	beat, usual := beatPause(r.beats.judge.detection), r.lull.rhythm(passPause, restPause)
	loops.Go(func() { repeat(ctx, "heartbeats", r.heartbeat, r.lull.rhythm(beat, 2*beat), nil) })
	loops.Go(func() { repeat(ctx, "failovers", r.admitted(r.startFailovers), usual, r.lost) })
	loops.Go(func() { repeat(ctx, "splits", r.admitted(r.startSplits), every(splitPause), nil) })
	loops.Go(func() { r.exportJobs(ctx) })
	passes := map[string]pass{
		"secondaries":   r.mendSecondaries,
		"attachments":   r.notifyAttachments,
		"decommissions": r.settleDecommissions,
		"jobs":          r.settleJobs,
		"claims":        r.settleClaims,
		"expiry":        r.expireBranches,
		"pageservers":   r.onActive(schemas.RolePageserver, r.pushLocations),
		"routes":        r.onActive(schemas.RoleCompute, r.pushRoutes),
		"imports":       r.onActive(schemas.RoleCompute, r.convergeImports),
		"slots":         r.onActive(schemas.RoleCompute, r.dropSlots),
		"offers":        r.catalog.ForgetOffers,
		"endpoints":     r.onActive(schemas.RoleCompute, r.convergeEndpoints),
	}
	maps.Copy(passes, r.logPasses())
	for name, pass := range passes {
		loops.Go(func() { repeat(ctx, name, r.admitted(pass), usual, nil) })
	}
	loops.Wait()
	r.beats.probes.Wait()
}

// admitted holds a pass back while another controller leads, or the catalog may not be acted on.
func (r *Reconciler) admitted(work pass) pass {
	return r.asLeader(func(ctx context.Context) error {
		if err := r.catalog.Admit(ctx); err != nil {
			return err
		}
		return work(ctx)
	})
}

// repeat logs a failure when it first appears, not at every pass.
func repeat(ctx context.Context, name string, pass pass, next rhythm, wake <-chan struct{}) {
	for last := ""; ; {
		bounded, cancel := context.WithTimeout(ctx, passTimeout)
		err := pass(bounded)
		cancel()
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			last = ""
		case err.Error() != last:
			last = err.Error()
			slog.Warn("a reconciler pass failed, and will be repeated", "pass", name, "error", err)
		}
		pause, stirred := next()
		select {
		case <-ctx.Done():
			return
		case <-wake:
		case <-stirred:
		case <-time.After(pause):
		}
	}
}

// onActive returns a pass that does work on each active node of a role.
func (r *Reconciler) onActive(role schemas.Role, work func(context.Context, schemas.Node) error) pass {
	return func(ctx context.Context) error {
		nodes, err := r.catalog.Nodes(ctx, role)
		if err != nil {
			return err
		}
		failures := make([]error, len(nodes))
		inParallel(len(nodes), func(i int) {
			if nodes[i].Availability != schemas.Active {
				return
			}
			ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
			defer cancel()
			if err := work(ctx, nodes[i].Node); err != nil {
				failures[i] = fmt.Errorf("%s %d: %w", role, nodes[i].ID, err)
			}
		})
		return errors.Join(failures...)
	}
}

func inParallel(count int, do func(i int)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for _, i := range rand.Perm(count) {
		group.Go(func() error { do(i); return nil })
	}
	_ = group.Wait() // None fails.
}

// forSome works on up to maxItems items, and returns the first failure. They are taken
// at random, so that one which keeps failing starves no other.
func forSome[T any](ctx context.Context, items []T, work func(T) error) (first error) {
	for _, i := range rand.Perm(len(items))[:min(len(items), maxItems)] {
		if err := work(items[i]); first == nil {
			first = err
		}
		if ctx.Err() != nil {
			break
		}
	}
	return first
}

func (r *Reconciler) repaired(ctx context.Context, kind string, details ...any) {
	r.repairs.Add(ctx, 1, metric.WithAttributes(attribute.String("kind", kind)))
	slog.Info("repaired", append([]any{"kind", kind}, details...)...)
}
