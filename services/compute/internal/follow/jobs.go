// Package follow fills a timeline from a PostgreSQL outside Varve: its files go to the
// pageservers, and its WAL through a proposer to the safekeepers.
//
// A job keeps nothing on disk. It asks the controller what to do after it has been listed
// here, and the catalog changes before a stop is sent. So a job is either found by the
// stop, or told that it is not wanted.
package follow

import (
	"context"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/rest"
)

// uploadPatience is how long a job waits for its client.
const uploadPatience = 2 * time.Minute

// Controller is what a job needs of it. Both calls answer CodeNotFound once the import has ended.
type Controller interface {
	ImportSpec(context.Context, schemas.TimelineRef) (schemas.ImportSpec, error)
	RecordLineage(context.Context, schemas.TimelineRef, schemas.Lineage) error
}

// Environment holds an agent's jobs, and what they share.
type Environment struct {
	Dir        string // For files of the moment. It need not exist.
	Token      schemas.Secret
	Controller Controller
	Pacing     endpoint.Pacing
	Find       func(schemas.PGVersion) (pgproc.Install, error)
	Elect      func(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute, onCommit func(schemas.LSN)) (endpoint.Proposer, error)
	// ReadLog returns a timeline's committed WAL, or CodeStale if it has been pruned.
	ReadLog func(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute, from, to schemas.LSN) ([]byte, error)

	locales, icuVersions sync.Map

	mu     sync.Mutex
	jobs   map[jobKey]*job
	closed bool
}

type jobKey struct {
	ref  schemas.TimelineRef
	part client.Part
}

// job is one part of one import.
type job struct {
	jobKey
	env     *Environment
	logger  *slog.Logger
	stopped context.Context // Ends when the job is told to stop.
	cancel  context.CancelFunc
	done    chan struct{}
	uploads chan io.Reader

	commits chan struct{} // Holds a token when the source is due a report.
	hurry   chan struct{} // Holds a token when someone waits for the next attempt.
	asking  chan struct{} // A lock on the second connection to the source.

	mu     sync.Mutex
	status client.Job
	log    logState
}

func (j *job) slot() string { return schemas.SlotName(j.ref.Tenant) }

func (j *job) update(change func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change()
}

func (j *job) state() (client.Job, logState) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.status, j.log
}

func problemOf(err error) *schemas.Problem {
	if err == nil {
		return nil
	}
	return new(rest.ProblemOf(err))
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (e *Environment) scratch() (string, error) {
	if err := os.MkdirAll(e.Dir, 0o700); err != nil {
		return "", err
	}
	return os.MkdirTemp(e.Dir, "source-")
}

// Run starts a job unless it has been started, and describes it.
func (e *Environment) Run(ref schemas.TimelineRef, part client.Part) (client.Job, error) {
	j, err := e.ensure(jobKey{ref, part})
	if err != nil {
		return client.Job{}, err
	}
	status, _ := j.state()
	return status, nil
}

func (e *Environment) ensure(key jobKey) (*job, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	switch j := e.jobs[key]; {
	case j != nil:
		return j, nil
	case key.part != client.Files && key.part != client.WAL:
		return nil, schemas.Errorf(schemas.CodeInvalid, "an import has no part %q: name %s or %s", key.part, client.Files, client.WAL)
	case e.closed:
		return nil, schemas.Errorf(schemas.CodeUnavailable, "the compute agent is shutting down: try again when it is back")
	case e.jobs == nil:
		e.jobs = map[jobKey]*job{}
	}
	ctx, cancel := context.WithCancel(context.Background())
	j := &job{
		jobKey: key, env: e, logger: slog.With("timeline", key.ref.String(), "import", key.part), stopped: ctx, cancel: cancel,
		done: make(chan struct{}), uploads: make(chan io.Reader), status: client.Job{Progress: schemas.Progress{Unit: schemas.UnitBytes}},
		commits: make(chan struct{}, 1), hurry: make(chan struct{}, 1), asking: make(chan struct{}, 1),
	}
	e.jobs[key] = j
	go j.run(ctx)
	return j, nil
}

func (j *job) run(ctx context.Context) {
	defer close(j.done)
	var err error
	if j.part == client.WAL {
		err = j.keepStreaming(ctx)
	} else if spec, failure := j.askSpec(ctx); failure != nil {
		err = failure
	} else {
		err = j.copyFiles(ctx, spec)
	}
	if ctx.Err() != nil {
		err = schemas.Errorf(schemas.CodeUnavailable, "the compute agent has stopped the import: see `varve op list`")
	} else if err != nil {
		j.logger.Warn("a part of an import has failed", "error", err)
	}
	j.update(func() { j.status.Ended, j.status.Failure = true, problemOf(err) })
}

func (j *job) askSpec(ctx context.Context) (spec schemas.ImportSpec, err error) {
	err = rest.Retry(ctx, func() (err error) {
		if spec, err = j.env.Controller.ImportSpec(ctx, j.ref); err != nil && schemas.CodeOf(err) != schemas.CodeNotFound {
			return schemas.Errorf(schemas.CodeUnavailable, "%w", err) // Only that one answer ends a job.
		}
		return err
	})
	return spec, err
}

func (j *job) awaitUpload(ctx context.Context) (io.Reader, error) {
	select {
	case upload := <-j.uploads:
		return upload, nil
	case <-time.After(uploadPatience):
		return nil, schemas.Errorf(schemas.CodeInvalid, "nothing has been uploaded for %s: run `varve import` again, and let it finish", uploadPatience)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Upload gives content to a job that waits for it, and returns when that has ended. abort
// must break off a read of the content.
func (e *Environment) Upload(ctx context.Context, ref schemas.TimelineRef, part client.Part, content io.Reader, abort func()) error {
	e.mu.Lock()
	j := e.jobs[jobKey{ref, part}]
	e.mu.Unlock()
	if j == nil {
		return schemas.Errorf(schemas.CodeUnavailable, "the import has yet to ask for its %s: try again", part)
	}
	select {
	case j.uploads <- content:
		defer context.AfterFunc(j.stopped, abort)()
		<-j.done // It reads the content until then.
	case <-j.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	status, _ := j.state()
	return status.Err()
}

// Tenants lists those that have a job.
func (e *Environment) Tenants() (tenants []schemas.TenantID) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for key := range e.jobs {
		if !slices.Contains(tenants, key.ref.Tenant) {
			tenants = append(tenants, key.ref.Tenant)
		}
	}
	return tenants
}

// Stop ends a tenant's jobs, and forgets them.
func (e *Environment) Stop(tenant schemas.TenantID) {
	var doomed []*job
	e.mu.Lock()
	for key, j := range e.jobs {
		if key.ref.Tenant == tenant {
			j.cancel()
			doomed = append(doomed, j)
		}
	}
	e.mu.Unlock()
	for _, j := range doomed {
		<-j.done
		e.mu.Lock()
		if e.jobs[j.jobKey] == j {
			delete(e.jobs, j.jobKey)
		}
		e.mu.Unlock()
	}
}

// Close ends all jobs, and refuses new ones.
func (e *Environment) Close() {
	e.mu.Lock()
	e.closed = true
	e.mu.Unlock()
	var stops sync.WaitGroup
	for _, tenant := range e.Tenants() {
		stops.Go(func() { e.Stop(tenant) })
	}
	stops.Wait()
}
