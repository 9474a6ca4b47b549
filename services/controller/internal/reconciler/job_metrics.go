package reconciler

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const jobScrapeTimeout = 2 * time.Second

// jobGauges are read from the catalog at each scrape, so every controller gives the same.
type jobGauges struct {
	catalog    *catalog.Catalog
	partitions map[schemas.WorkflowName]metric.Int64ObservableGauge
	reconciles metric.Int64ObservableGauge
}

// exportJobs serves the gauges until ctx ends.
func (r *Reconciler) exportJobs(ctx context.Context) {
	meter := otel.Meter("varve/controller")
	drains, errDrains := meter.Int64ObservableGauge("varve.controller.drain.partitions",
		metric.WithDescription("The partitions that a pageserver's latest drain has moved, has yet to move, and has skipped"))
	fills, errFills := meter.Int64ObservableGauge("varve.controller.fill.partitions",
		metric.WithDescription("The partitions that a pageserver's latest fill has moved, has yet to move, and has skipped"))
	reconciles, errReconciles := meter.Int64ObservableGauge("varve.controller.reconciles",
		metric.WithDescription("The partitions that are being moved, and that are failing over or wait to"))
	g := jobGauges{r.catalog, map[schemas.WorkflowName]metric.Int64ObservableGauge{schemas.WorkflowDrain: drains, schemas.WorkflowFill: fills}, reconciles}
	registration, err := meter.RegisterCallback(g.observe, drains, fills, reconciles)
	if err = errors.Join(errDrains, errFills, errReconciles, err); err == nil {
		<-ctx.Done()
		err = registration.Unregister()
	}
	if err != nil {
		otel.Handle(err)
	}
}

// observe leaves the gauges out while the catalog is down. An error would take the other metrics with them.
func (g jobGauges) observe(ctx context.Context, o metric.Observer) error {
	ctx, cancel := context.WithTimeout(ctx, jobScrapeTimeout)
	defer cancel()
	nodes, errNodes := g.catalog.Nodes(ctx, schemas.RolePageserver)
	jobs, errJobs := g.catalog.JobProgress(ctx)
	moves, failovers, errCount := g.catalog.Reconciles(ctx)
	if errors.Join(errNodes, errJobs, errCount) == nil {
		g.observeJobs(o, nodes, jobs)
		o.ObserveInt64(g.reconciles, int64(moves), metric.WithAttributes(attribute.String("kind", "move")))
		o.ObserveInt64(g.reconciles, int64(failovers), metric.WithAttributes(attribute.String("kind", "failover")))
	}
	return nil
}

func (g jobGauges) observeJobs(o metric.Observer, nodes []catalog.Node, jobs []catalog.JobProgress) {
	type key struct {
		node     schemas.NodeID
		workflow schemas.WorkflowName
	}
	latest := map[key]catalog.JobProgress{}
	for _, job := range jobs {
		latest[key{job.Node, job.Workflow}] = job
	}
	for _, node := range nodes {
		for workflow, gauge := range g.partitions {
			job := latest[key{node.ID, workflow}]
			for state, count := range map[string]int{"moved": job.Moved, "remaining": job.Remaining, "skipped": job.Skipped} {
				o.ObserveInt64(gauge, int64(count), metric.WithAttributes(attribute.String("node", fmt.Sprint(node.ID)), attribute.String("state", state)))
			}
		}
	}
}
