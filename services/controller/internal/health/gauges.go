package health

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/schemas"
)

var meter = otel.Meter("varve/controller")

// Every controller reports the same values. No label names a tenant, so their number is bounded.
var (
	reachable  = gauge("reachable", "", "1 if the catalog, or Temporal, has answered for this scrape")
	resources  = gauge("resources", "{resource}", "Tenants, branches and endpoints")
	txns       = gauge("txns", "{txn}", "Txns on the object store, by state")
	queues     = gauge("queue.depth", "{item}", "Work that waits, by queue")
	nodes      = gauge("nodes", "{node}", "Nodes that are not decommissioned, by role, availability and policy")
	partitions = gauge("partitions", "{partition}", "Partitions that each pageserver holds, by mode")
	running    = gauge("operations.running", "{operation}", "Workflows that have not ended, children included")
)

// Making an instrument fails only for a malformed name, and still gives one that works.
func gauge(name, unit, description string) metric.Int64ObservableGauge {
	g, _ := meter.Int64ObservableGauge("varve.controller."+name, metric.WithUnit(unit), metric.WithDescription(description))
	return g
}

// Observe gives the controller's gauges their values at each scrape, until stop is called.
func (c *Checker) Observe() (stop func(), err error) {
	registration, err := meter.RegisterCallback(c.observe, reachable, resources, txns, queues, nodes, partitions, running)
	return func() { _ = registration.Unregister() }, err // Unregister fails only with a provider that is shut down.
}

// observe leaves out what it cannot read. An error would cost the scrape its other metrics.
func (c *Checker) observe(ctx context.Context, o metric.Observer) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var sources sync.WaitGroup
	for service, read := range map[string]func(context.Context, observer) error{"catalog": c.observeCatalog, "temporal": c.observeTemporal} {
		sources.Go(func() {
			var answered int64
			if read(ctx, observer{o}) == nil {
				answered = 1
			}
			observer{o}.set(reachable, answered, "service", service)
		})
	}
	sources.Wait()
	return nil
}

type observer struct{ metric.Observer }

// set takes labels as names and values in turn.
func (o observer) set(g metric.Int64ObservableGauge, value int64, labels ...string) {
	var attributes []attribute.KeyValue
	for i := 0; i < len(labels); i += 2 {
		attributes = append(attributes, attribute.String(labels[i], labels[i+1]))
	}
	o.ObserveInt64(g, value, metric.WithAttributes(attributes...))
}

func (c *Checker) observeCatalog(ctx context.Context, o observer) error {
	counts, err := c.Catalog.Count(ctx)
	if err != nil {
		return err
	}
	o.set(resources, counts.Tenants, "kind", "tenant")
	o.set(resources, counts.Branches, "kind", "branch")
	o.set(resources, counts.Endpoints, "kind", "endpoint")
	o.set(queues, counts.Claims, "queue", "claims")
	o.set(queues, counts.SafekeeperOps, "queue", "safekeeper_ops")
	o.set(queues, counts.Locations, "queue", "locations")
	for _, state := range []schemas.TxnState{
		schemas.TxnOpen, schemas.TxnCommitted, schemas.TxnRejectPending, schemas.TxnRejectAcknowledged, schemas.TxnGarbageCollected,
	} {
		o.set(txns, counts.Txns[state], "state", string(state))
	}
	return c.observeNodes(ctx, o)
}

func (c *Checker) observeNodes(ctx context.Context, o observer) error {
	members, err := c.members(ctx)
	tally := map[[3]string]int64{}
	for _, m := range members {
		tally[[3]string{string(m.Role), string(m.Availability), m.Policy}]++
		if m.Role == schemas.RolePageserver {
			o.set(partitions, int64(m.attached), "node", fmt.Sprint(m.ID), "mode", "attached")
			o.set(partitions, int64(m.secondary), "node", fmt.Sprint(m.ID), "mode", "secondary")
		}
	}
	for key, count := range tally {
		o.set(nodes, count, "role", key[0], "availability", key[1], "policy", key[2])
	}
	return err
}

func (c *Checker) observeTemporal(ctx context.Context, o observer) error {
	count, countErr := c.Temporal.CountRunning(ctx)
	if countErr == nil {
		o.set(running, count)
	}
	queue, err := c.Temporal.Queue(ctx)
	if err == nil {
		o.set(queues, queue.WorkflowTasks, "queue", "workflow_tasks")
		o.set(queues, queue.ActivityTasks, "queue", "activity_tasks")
	}
	return errors.Join(countErr, err)
}
