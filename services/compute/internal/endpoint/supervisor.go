package endpoint

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
)

// startPatience is how long Await waits before it says what the start is waiting for.
const startPatience = time.Minute

// Supervisor owns all that one agent does on one timeline, so that its elections never
// depose one another.
type Supervisor struct {
	env    *Environment
	ref    schemas.TimelineRef
	logger *slog.Logger

	// elections is held throughout each election. No election starts while live is set.
	elections chan struct{}

	mu      sync.Mutex
	job     *job          // Nil if no endpoint is wanted.
	live    *instance     // The one whose proposer is open.
	changed chan struct{} // Closed and replaced when job, its status, or live changes.
}

// job lasts from an order to start until the endpoint has stopped or failed for good.
type job struct {
	cancel context.CancelFunc
	done   chan struct{}

	// Guarded by Supervisor.mu.
	spec     schemas.EndpointSpec
	status   client.Endpoint
	err      error // Set with the state failed.
	stopping bool
}

// New returns the supervisor of a timeline that has no endpoint yet.
func New(env *Environment, ref schemas.TimelineRef) *Supervisor {
	return &Supervisor{
		env: env, ref: ref, logger: slog.With("timeline", ref.String()),
		elections: make(chan struct{}, 1), changed: make(chan struct{}),
	}
}

// update changes guarded state, and wakes those who wait on it.
func (s *Supervisor) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
}

// Launch starts the endpoint in the background, unless it is starting or running. It
// waits only for a stop that is under way.
func (s *Supervisor) Launch(ctx context.Context, spec schemas.EndpointSpec) error {
	for {
		var previous *job
		s.update(func() { previous = s.launch(spec) })
		if previous == nil {
			return s.SetSafekeepers(spec.Safekeepers)
		}
		if err := s.awaitEnd(ctx, previous); err != nil {
			return err
		}
	}
}

// launch returns the job that must end first, if there is one.
func (s *Supervisor) launch(spec schemas.EndpointSpec) *job {
	switch j := s.job; {
	case j == nil:
	case j.stopping:
		return j
	case j.err == nil:
		return nil
	case j.spec.Port != 0:
		spec.Port = j.spec.Port
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.job = &job{
		cancel: cancel, done: make(chan struct{}), spec: spec,
		status: client.Endpoint{Timeline: s.ref, State: schemas.EndpointStarting},
	}
	go s.supervise(ctx, s.job)
	return nil
}

// SetSafekeepers gives a route to the live proposer and to those after it, unless they
// have a later generation's.
func (s *Supervisor) SetSafekeepers(route schemas.SafekeeperRoute) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.job == nil || route.Generation < s.job.spec.Safekeepers.Generation {
		return nil
	}
	if s.live != nil {
		if err := s.live.proposer.SetRoute(route); err != nil {
			return err
		}
	}
	s.job.spec.Safekeepers = route
	return nil
}

// Safekeepers returns the endpoint's newest route, which is empty if there is no endpoint.
func (s *Supervisor) Safekeepers() schemas.SafekeeperRoute {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.job == nil {
		return schemas.SafekeeperRoute{}
	}
	return s.job.spec.Safekeepers
}

// Await returns once the endpoint admits clients, has failed, or has been stopped.
func (s *Supervisor) Await(ctx context.Context) (client.Endpoint, error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	for {
		status, changed, err := s.outcome()
		if err != nil || status.State == schemas.EndpointRunning {
			return status, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return status, schemas.Errorf(schemas.CodeUnavailable, "the endpoint is still starting (%s): see `varve status`, and try again", status.Notice)
		}
	}
}

func (s *Supervisor) outcome() (client.Endpoint, <-chan struct{}, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.job == nil || s.job.stopping {
		return client.Endpoint{}, nil, schemas.Errorf(schemas.CodeConflict, "the endpoint was stopped while it started: start it again")
	}
	return s.job.status, s.changed, s.job.err
}

// Stop ends the endpoint, cleanly if it can. The stop goes on if ctx ends first.
func (s *Supervisor) Stop(ctx context.Context) error {
	var j *job
	s.update(func() {
		if j = s.job; j != nil && j.err != nil {
			s.job = nil
		} else if j != nil {
			j.stopping = true
			j.cancel()
		}
	})
	if j == nil {
		return nil
	}
	return s.awaitEnd(ctx, j)
}

func (s *Supervisor) awaitEnd(ctx context.Context, j *job) error {
	select {
	case <-j.done:
		return nil
	case <-ctx.Done():
		return schemas.Errorf(schemas.CodeUnavailable, "the endpoint of %s is still stopping: try again", s.ref)
	}
}

// Status describes the endpoint, if there is one.
func (s *Supervisor) Status() (status client.Endpoint, exists bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.job == nil {
		return client.Endpoint{}, false
	}
	return s.job.status, true
}
