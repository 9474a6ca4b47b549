package follow

import (
	"context"
	"errors"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/rest"
)

const (
	headTimeout = 30 * time.Second
	// sourcePatience outlasts the restart of a small source.
	sourcePatience = 5 * time.Second
	// glance is how long a caller waits for the source if it can do without.
	glance = 3 * time.Second
)

// ErrNotFollowing means that the timeline's head is now a matter for its endpoint.
var ErrNotFollowing = errors.New("the timeline follows no source")

// Head returns the end of a following timeline's log, once that holds all that the source
// had flushed before the call. Unless the request is strict, it waits for that only briefly.
func (e *Environment) Head(ctx context.Context, request client.HeadRequest) (schemas.LSN, error) {
	j, err := e.ensure(jobKey{request.Timeline, client.WAL})
	if err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, headTimeout)
	defer cancel()
	log, err := j.await(ctx, func(client.Job, logState) (bool, error) { return true, nil })
	switch {
	case err != nil:
	case request.Strict:
		err = j.catchUp(ctx, log, sourcePatience)
	case request.Want == 0 || request.Want > log.proposer.Committed():
		brief, cancel := context.WithTimeout(ctx, glance)
		_ = j.catchUp(brief, log, 0) // What Varve holds will do.
		cancel()
	}
	if err == nil {
		log, err = j.await(ctx, func(client.Job, logState) (bool, error) { return true, nil })
	}
	if request.Strict && errors.Is(err, ErrNotFollowing) { // Only the catalog can say that nothing is left to catch up with.
		return 0, schemas.Errorf(schemas.CodeUnavailable, "main has just stopped following its source: see `varve tenant show`, and try again")
	}
	if err != nil {
		return 0, err
	}
	head, err := log.proposer.Head(ctx)
	if err != nil {
		return 0, schemas.Errorf(schemas.CodeUnavailable, "no quorum has confirmed the head: %w", err)
	}
	return head, nil
}

// await returns the job's state once it has a proposer, and done holds.
func (j *job) await(ctx context.Context, done func(client.Job, logState) (bool, error)) (logState, error) {
	for {
		status, log := j.state()
		if status.Ended {
			return log, ErrNotFollowing
		}
		if log.proposer != nil {
			if ok, err := done(status, log); ok || err != nil {
				return log, err
			}
		}
		if pause(ctx) == nil {
			continue
		}
		if err := status.Err(); err != nil {
			return log, schemas.Errorf(schemas.CodeUnavailable, "main has not caught up with its source: %w", err)
		}
		return log, schemas.Errorf(schemas.CodeUnavailable, "main has reached %s, and its source %s: see the lag in `varve tenant show`, and try again", status.LSN, status.SourceLSN)
	}
}

func (j *job) catchUp(ctx context.Context, before logState, patience time.Duration) error {
	id, err := j.askSource(ctx, before, patience)
	if err != nil {
		return schemas.Errorf(schemas.CodeConflict, "cannot tell how far the source has come: %w; without it, `varve branch create --at LSN` takes the LSN "+
			"that `varve tenant show` gives, and `varve promote --force` keeps what Varve has", err)
	}
	_, now := j.state()
	signal(j.hurry)
	// The source may have flushed a part of a record, which holds no commit yet.
	_, err = j.await(ctx, func(status client.Job, log logState) (bool, error) {
		if failure := status.Err(); failure != nil && log.failures > now.failures && !schemas.Retryable(failure) {
			return false, failure
		}
		if log.timeline != id.timeline() || log.sent < id.flushed {
			return false, nil
		}
		id.flushed = min(id.flushed, log.whole)
		return log.proposer.Committed() >= id.flushed, nil
	})
	return err
}

// askSource takes a connection of its own, since a stream tells only what it has sent.
func (j *job) askSource(ctx context.Context, log logState, patience time.Duration) (id identity, err error) {
	select {
	case j.asking <- struct{}{}:
		defer func() { <-j.asking }()
	case <-ctx.Done():
		return id, ctx.Err()
	}
	patient, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err = rest.Retry(patient, func() error {
		s, err := j.env.connect(ctx, *log.spec.Source, physical)
		if err != nil {
			return err
		}
		defer s.close()
		id, err = s.identify(ctx)
		return err
	})
	if err != nil {
		return id, err
	}
	status, log := j.state()
	return id, vet(log.spec, id, status.LSN)
}
