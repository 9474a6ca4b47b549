// Package worker runs Varve's workflows and activities. It keeps no state, so any number
// may run, and one may be killed at any moment.
package worker

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/interceptor"
	sdk "go.temporal.io/sdk/worker"
	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/recovery"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/temporalconn"
)

const (
	// stickyTimeout is how long a workflow task waits for the worker that ran the last one.
	stickyTimeout = time.Second
	// deadlockTimeout allows for a starved processor, which the SDK's one second does not.
	deadlockTimeout = 5 * time.Second
	maxActivities   = 256
	probeTimeout    = 2 * time.Second
)

// Config is what a worker needs.
type Config struct {
	Listen         string         // The host:port of /metrics, /healthz and /readyz.
	Token          schemas.Secret // Of the nodes' REST APIs.
	CatalogURL     schemas.Secret
	Temporal       string // Its host:port.
	TemporalAccess temporalconn.Access
	// Store is where the pageservers keep their objects. Without one, Vacuum and Scrub fail.
	Store objectstore.Store
	// VacuumInterval is the time between scheduled vacuums, or zero for none.
	VacuumInterval time.Duration
	// RebalanceInterval is the same for rebalances.
	RebalanceInterval time.Duration
	Revocation        activities.Revocation
	Restarter         activities.Restarter
}

// Run works until ctx ends. It waits for Temporal and the catalog, and outlives their restarts.
// It fails if Temporal lacks the namespace.
func Run(ctx context.Context, config Config) error {
	if err := config.check(); err != nil {
		return err
	}
	db, err := catalog.Open(ctx, config.CatalogURL)
	if err != nil {
		return err
	}
	defer db.Close()
	recovery.Guard(db, config.Store, config.Token)
	conn, err := temporalconn.Dial(config.Temporal, config.TemporalAccess)
	if err != nil {
		return err
	}
	defer conn.Close()
	temporal := conn.Client
	listener, err := rest.Listen(config.Listen)
	if err != nil {
		return err
	}

	var polling atomic.Bool
	server := rest.NewServer(schemas.RoleWorker, config.Token)
	server.SetReady(func() error { return config.ready(ctx, db, conn, polling.Load()) })
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Serve(groupCtx, listener) })
	if config.Store != nil {
		group.Go(func() error { return keepSchedule(groupCtx, temporal.ScheduleClient(), vacuums, config.VacuumInterval) })
	}
	group.Go(func() error {
		return keepSchedule(groupCtx, temporal.ScheduleClient(), rebalances, config.RebalanceInterval)
	})
	steps := activities.New(db, config.Token, activities.WithStore(config.Store), activities.WithRevocation(config.Revocation),
		activities.WithRestarter(config.Restarter))
	group.Go(func() error {
		// Steps wait for the catalog by themselves. This only tells the operator.
		_ = rest.RetryAloud(groupCtx, "cannot use the catalog yet", func() error { return db.Ping(groupCtx) })
		return nil
	})
	group.Go(func() error {
		if err := conn.Await(groupCtx); err != nil && groupCtx.Err() == nil {
			return err
		}
		index := &searchIndex{temporal: temporal, namespace: conn.Namespace}
		index.look(groupCtx)
		group.Go(func() error { index.keep(groupCtx); return nil })
		return poll(groupCtx, temporal, steps, &labeller{searchable: index.usable.Load}, &polling)
	})
	return group.Wait()
}

func (c Config) ready(ctx context.Context, db *catalog.Catalog, conn *temporalconn.Conn, polling bool) error {
	probe := func(ping func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		return ping(ctx)
	}
	if err := objectstore.Health(c.Store); err != nil {
		return err
	}
	if err := probe(conn.Ping); err != nil {
		return err
	}
	if !polling {
		return schemas.Errorf(schemas.CodeUnavailable, "the worker is waiting for Temporal at %s", c.Temporal)
	}
	return probe(db.Ping)
}

func (c Config) check() error {
	return cmp.Or(vacuums.check(c.VacuumInterval), rebalances.check(c.RebalanceInterval), c.Revocation.Check(), c.Restarter.Check())
}

// poll runs tasks until ctx ends, or Temporal turns the worker away for good.
func poll(ctx context.Context, temporal client.Client, steps *activities.Steps, labels *labeller, polling *atomic.Bool) error {
	fatal := make(chan error, 1)
	started := make(chan sdk.Worker, 1)
	// Start takes no context, and may block while Temporal is down.
	go func() {
		defer close(started)
		_ = rest.Retry(ctx, func() error { // It fails only once ctx has ended.
			worker := newWorker(temporal, steps, labels, fatal)
			if err := worker.Start(); err != nil {
				return err
			}
			started <- worker
			return nil
		})
	}()
	select {
	case <-ctx.Done():
		go func() {
			for worker := range started {
				worker.Stop()
			}
		}()
		return nil
	case worker, ok := <-started:
		if !ok {
			return nil
		}
		defer worker.Stop()
	}
	polling.Store(true)
	select {
	case <-ctx.Done():
		return nil
	case err := <-fatal:
		return fmt.Errorf("the worker cannot poll Temporal: %w", err)
	}
}

func newWorker(temporal client.Client, steps *activities.Steps, labels *labeller, fatal chan<- error) sdk.Worker {
	worker := sdk.New(temporal, schemas.TaskQueue, sdk.Options{
		Interceptors:                       []interceptor.WorkerInterceptor{labels, activities.Interceptor(), activities.Guard(steps)},
		StickyScheduleToStartTimeout:       stickyTimeout,
		DeadlockDetectionTimeout:           deadlockTimeout,
		MaxConcurrentActivityExecutionSize: maxActivities,
		// A cancel reaches an activity in the reply to a heartbeat.
		MaxHeartbeatThrottleInterval: activities.HeartbeatInterval / 2,
		OnFatalError: func(err error) {
			select {
			case fatal <- err:
			default:
			}
		},
	})
	registerWorkflows(worker)
	worker.RegisterActivity(steps)
	return worker
}
