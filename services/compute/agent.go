package compute

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/compute/internal/follow"
	"github.com/pgvarve/varve/services/compute/internal/gateway"
	controller "github.com/pgvarve/varve/services/controller/client"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

const (
	defaultMaxUnsentWAL = 8 << 30
	stopTimeout         = 10 * time.Second
)

type agent struct {
	config     Config
	controller *controller.Client
	installs   installs
	routes     *routes
	env        *endpoint.Environment
	doors      gateway.Doors
	imports    *follow.Environment
	initdbs    chan struct{} // Bounds the runs of initdb.

	mu        sync.Mutex
	timelines map[schemas.TimelineRef]*timeline
	// stoppedEarly holds the stops that came before the assignment was applied, which
	// may be older than they are. It is nil from then on.
	stoppedEarly map[schemas.TimelineRef]bool
	closed       bool
	calls        sync.WaitGroup
}

// timeline is kept while it has an endpoint, or a call is using it.
type timeline struct {
	supervisor *endpoint.Supervisor
	users      int
}

func newAgent(config Config) *agent {
	a := &agent{
		config:       config,
		controller:   controller.New(config.Controller, config.Token),
		installs:     installs{dirs: config.PGBin},
		initdbs:      make(chan struct{}, maxInitdbs),
		timelines:    map[schemas.TimelineRef]*timeline{},
		stoppedEarly: map[schemas.TimelineRef]bool{},
	}
	a.routes = newRoutes(config.Token, a.controller.Route)
	a.routes.askOne = a.controller.PartitionRoute
	a.env = &endpoint.Environment{
		Dir:            filepath.Join(config.Dir, endpointsDir),
		DataDir:        config.DataDir,
		MaxUnsentBytes: cmp.Or(config.MaxUnsentWAL, defaultMaxUnsentWAL),
		StopTimeout:    stopTimeout,
		Find:           a.installs.find,
		Elect:          a.elect,
		OpenPages:      a.routes.open,
	}
	a.applyBudgets()
	a.imports = a.newImports()
	return a
}

func (a *agent) elect(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute, onCommit func(schemas.LSN)) (endpoint.Proposer, error) {
	proposer, err := safekeeper.Elect(ctx, safekeeper.ProposerConfig{
		Timeline: ref, Route: route, Token: a.config.Token, OnCommit: onCommit,
		Locate: func(ctx context.Context) (schemas.SafekeeperRoute, error) {
			return a.locate(ctx, ref, route.Generation)
		},
	})
	if err != nil {
		return nil, err
	}
	return proposer, nil
}

// locate asks the controller where a timeline's safekeepers are, and keeps the answer for
// the endpoint's next start. If there is none, a route that was pushed since the election
// began at generation known will do.
func (a *agent) locate(ctx context.Context, ref schemas.TimelineRef, known schemas.Generation) (schemas.SafekeeperRoute, error) {
	route, err := a.controller.SafekeeperRoute(ctx, ref)
	if err == nil {
		return route, a.setSafekeepers(ref, route)
	}
	err = a.with(ref, func(s *endpoint.Supervisor) error {
		if route = s.Safekeepers(); route.Generation > known {
			return nil
		}
		return err
	})
	return route, err
}

func (a *agent) setSafekeepers(ref schemas.TimelineRef, route schemas.SafekeeperRoute) error {
	if err := safekeeper.CheckProposerRoute(ref, route); err != nil {
		return err
	}
	return a.with(ref, func(s *endpoint.Supervisor) error { return s.SetSafekeepers(route) })
}

// join registers the agent, and launches the endpoints that it should run. It does not
// wait for them: one branch without a quorum must not keep the agent from being ready.
func (a *agent) join(ctx context.Context, node schemas.Node) error {
	assignment, err := a.register(ctx, node)
	if err != nil {
		return fmt.Errorf("cannot register with the controller at %s: %w", a.config.Controller, err)
	}
	for _, spec := range assignment.Endpoints {
		if err := a.resume(ctx, spec); err != nil {
			slog.ErrorContext(ctx, "cannot start an assigned endpoint", "timeline", spec.Timeline.String(), "error", err)
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.stoppedEarly = nil
	return nil
}

func (a *agent) resume(ctx context.Context, spec schemas.EndpointSpec) error {
	if err := a.accept(spec); err != nil {
		return err
	}
	return a.with(spec.Timeline, func(s *endpoint.Supervisor) error {
		a.mu.Lock() // A stop comes wholly before the launch, or finds it. So Launch has none to wait for.
		defer a.mu.Unlock()
		if a.stoppedEarly[spec.Timeline] {
			return nil
		}
		return a.launch(ctx, s, spec)
	})
}

func (a *agent) launch(ctx context.Context, s *endpoint.Supervisor, spec schemas.EndpointSpec) error {
	defer a.doors.Open(spec.Timeline, spec.Branch) // Last, so that a stop in between leaves no endpoint without a door.
	return s.Launch(ctx, spec)
}

func (a *agent) ready() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.stoppedEarly != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "the agent has yet to register with the controller at %s", a.config.Controller)
	}
	return nil
}

// with calls use with the timeline's only supervisor.
func (a *agent) with(ref schemas.TimelineRef, use func(*endpoint.Supervisor) error) error {
	t, err := a.acquire(ref)
	if err != nil {
		return err
	}
	defer a.release(ref, t)
	return use(t.supervisor)
}

func (a *agent) acquire(ref schemas.TimelineRef) (*timeline, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "the compute agent is shutting down: try again when it is back")
	}
	t := a.timelines[ref]
	if t == nil {
		t = &timeline{supervisor: endpoint.New(a.env, ref)}
		a.timelines[ref] = t
	}
	t.users++
	a.calls.Add(1)
	return t, nil
}

func (a *agent) release(ref schemas.TimelineRef, t *timeline) {
	defer a.calls.Done()
	a.mu.Lock()
	defer a.mu.Unlock()
	t.users--
	if _, exists := t.supervisor.Status(); !exists && t.users == 0 {
		delete(a.timelines, ref)
	}
}

func (a *agent) noteStop(ref schemas.TimelineRef) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.stoppedEarly != nil {
		a.stoppedEarly[ref] = true
	}
}

func (a *agent) endpoints() []client.Endpoint {
	a.mu.Lock()
	defer a.mu.Unlock()
	list := make([]client.Endpoint, 0, len(a.timelines))
	for _, t := range a.timelines {
		if status, exists := t.supervisor.Status(); exists {
			status.Idle = a.doors.Idle(status.Timeline)
			list = append(list, status)
		}
	}
	slices.SortFunc(list, func(a, b client.Endpoint) int { return cmp.Compare(a.Timeline.String(), b.Timeline.String()) })
	return list
}

// close stops all endpoints side by side. The calls in flight must have been cancelled.
func (a *agent) close() {
	a.mu.Lock()
	a.closed = true
	a.mu.Unlock()
	a.imports.Close()
	a.calls.Wait()
	var stops sync.WaitGroup
	for _, t := range a.timelines {
		stops.Go(func() { _ = t.supervisor.Stop(context.Background()) }) // It fails only when its context ends.
	}
	stops.Wait()
}
