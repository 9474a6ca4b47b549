package endpoint

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/feed"
	"github.com/pgvarve/varve/services/compute/internal/postmaster"
)

const (
	firstBackoff = 20 * time.Millisecond
	lastBackoff  = 5 * time.Second
	// steadyRun is how long a server must have run for the back-off to start over.
	steadyRun = 30 * time.Second
	// maxFailedStarts is how many starts in a row may fail, not counting those that
	// found storage unavailable: that is waited out. The last does without the user's
	// settings, or a wrong one would lock the user out for good.
	maxFailedStarts = 3
)

func (s *Supervisor) supervise(ctx context.Context, j *job) {
	defer close(j.done)
	defer j.cancel()
	err := s.keepRunning(ctx, j)
	s.update(func() {
		if j.stopping {
			s.job = nil
			return
		}
		s.logger.Error("the endpoint has failed", "error", err)
		j.err = err
		j.status = client.Endpoint{Timeline: s.ref, State: schemas.EndpointFailed, Notice: err.Error()}
	})
}

// keepRunning runs one instance after another, and returns why it has given up.
func (s *Supervisor) keepRunning(ctx context.Context, j *job) error {
	var (
		failedStarts int
		lastFailure  error
		unsaved      []byte // Settings that an instance has left, and the log may lack.
	)
	for pause := firstBackoff; ; pause = min(2*pause, lastBackoff) {
		in := s.newInstance(j)
		if in.settings.initial = unsaved; failedStarts == maxFailedStarts-1 {
			in.settings.setAside = lastFailure
		}
		uptime, err := s.runInstance(ctx, j, in)
		if in.settings.isServing() {
			unsaved = in.settings.initial
		}
		if uptime > 0 {
			failedStarts = 0
		} else if schemas.CodeOf(err) != schemas.CodeUnavailable {
			failedStarts, lastFailure = failedStarts+1, err
		}
		if ctx.Err() != nil || !schemas.Retryable(err) || failedStarts == maxFailedStarts {
			return err
		}
		if uptime > steadyRun {
			pause = firstBackoff
		}
		s.logger.Warn("starting the endpoint afresh", "error", err, "pause", pause)
		s.showStarting(j, "trying again after: "+err.Error())
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return err
		}
	}
}

// runInstance returns for how long the instance admitted clients, and why it ended.
func (s *Supervisor) runInstance(ctx context.Context, j *job, in *instance) (uptime time.Duration, err error) {
	defer in.fail(context.Canceled)
	install, err := s.env.Find(in.spec.PGVersion)
	if err != nil {
		return 0, err
	}
	s.showStarting(j, "waiting for a quorum of safekeepers")
	if err := s.elect(ctx, in); err != nil {
		return 0, fmt.Errorf("cannot hold an election: %w", err)
	}
	if err = in.boot(ctx, install, func(step string) { s.showStarting(j, step) }); err == nil {
		since := time.Now()
		err = s.serve(ctx, j, in)
		uptime = max(time.Since(since), 1)
	}
	return uptime, s.retire(in, err)
}

func (s *Supervisor) newInstance(j *job) *instance {
	s.mu.Lock()
	defer s.mu.Unlock()
	in := &instance{
		env: s.env, spec: j.spec, logger: s.logger, feed: feed.New(),
		settings: settings{asks: make(chan chan struct{}), serving: make(chan struct{})},
		homeDir:  filepath.Join(s.env.Dir, s.ref.Tenant.String()+"-"+s.ref.Timeline.String()),
	}
	in.life, in.fail = context.WithCancelCause(context.Background())
	return in
}

func (s *Supervisor) elect(ctx context.Context, in *instance) (err error) {
	if err := s.lockElections(ctx); err != nil {
		return err
	}
	defer s.unlockElections()
	if in.proposer, err = s.env.Elect(ctx, s.ref, in.spec.Safekeepers, in.feed.Commit); err != nil {
		return err
	}
	s.update(func() { s.live = in })
	_ = in.proposer.SetRoute(s.Safekeepers()) // One may have come meanwhile. The agent has checked it.
	return nil
}

func (s *Supervisor) serve(ctx context.Context, j *job, in *instance) error {
	s.update(func() {
		j.spec.Port = in.server.Port
		j.status = client.Endpoint{
			Timeline: s.ref, State: schemas.EndpointRunning, Host: postmaster.Host, Port: in.server.Port,
			PID: in.server.PID(), DataDir: in.dir.Mode(), Notice: cmp.Or(in.settings.notice(), in.dir.Notice()),
		}
	})
	s.logger.Info("the endpoint admits clients", "lsn", in.origin.Start, "port", in.server.Port, "data_dir", in.dir.Mode())
	select {
	case <-ctx.Done():
		in.shutdown()
		return ctx.Err()
	case <-in.life.Done():
		s.showStarting(j, "cleaning up after: "+context.Cause(in.life).Error())
		return context.Cause(in.life)
	}
}

// retire removes an instance that has ended for the given cause, and returns the cause
// that decides what comes next.
func (s *Supervisor) retire(in *instance, cause error) error {
	if err := in.close(); err != nil {
		s.logger.Error("cannot clean up after the endpoint", "error", err)
	}
	// Whatever else went wrong: a new election would take the timeline from the rival.
	if err := in.proposer.Err(); schemas.CodeOf(err) == schemas.CodeStale {
		cause = fmt.Errorf("another endpoint has taken over this branch: %w: start this one again to take it back", err)
	}
	in.proposer.Close()
	s.update(func() { s.live = nil })
	return cause
}

func (s *Supervisor) showStarting(j *job, notice string) {
	s.update(func() {
		j.status = client.Endpoint{Timeline: s.ref, State: schemas.EndpointStarting, Notice: notice}
	})
}
