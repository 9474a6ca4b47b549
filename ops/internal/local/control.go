package local

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"reflect"
	"syscall"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/rest"
)

const downTimeout = 3 * time.Minute

func call[Out any](ctx context.Context, c Cluster, method, path string, in any) (Out, error) {
	out, err := rest.Call[Out](ctx, rest.NewClient(c.url(slotSupervisor), c.Token), method, path, in)
	if code := schemas.CodeOf(err); code == schemas.CodeUnavailable || code == schemas.CodeUnauthorized {
		// A refused token means that another cluster has these ports now.
		err = schemas.Errorf(schemas.CodeUnavailable, "the cluster in %s is not running: start it with `varve up`", c.Dir)
	}
	return out, err
}

// Status asks the running cluster how it is.
func (c Cluster) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "/status", nil)
}

// Kill sends a process SIGKILL, and leaves it down.
func (c Cluster) Kill(ctx context.Context, process Selector) (ProcessStatus, error) {
	return call[ProcessStatus](ctx, c, http.MethodPost, "/kill", process)
}

// Start starts a killed process again, and waits for it.
func (c Cluster) Start(ctx context.Context, process Selector) (ProcessStatus, error) {
	return call[ProcessStatus](ctx, c, http.MethodPost, "/start", process)
}

// Restart stops a process in good order, starts it again, and waits for it.
func (c Cluster) Restart(ctx context.Context, process Selector) (ProcessStatus, error) {
	return call[ProcessStatus](ctx, c, http.MethodPost, "/restart", process)
}

// Join reports whether the planned cluster runs already. If so, it starts the
// processes that were killed, and waits until all are ready.
func (c Cluster) Join(ctx context.Context) (status Status, running bool, err error) {
	stored, err := Open(c.Dir)
	if err == nil {
		_, err = stored.Status(ctx)
	}
	if code := schemas.CodeOf(err); code == schemas.CodeNotFound || code == schemas.CodeUnavailable {
		return status, false, nil
	}
	if err != nil {
		return status, false, err
	}
	if !reflect.DeepEqual(stored, c) {
		return status, true, schemas.Errorf(schemas.CodeConflict, "the cluster in %s is running with other settings: run `varve down` first", c.Dir)
	}
	status, err = call[Status](ctx, c, http.MethodPost, "/up", nil)
	return status, true, err
}

// Detach runs the cluster in the background, as `varve up` with no terminal, and waits until it is ready.
func (c Cluster) Detach(ctx context.Context) (Status, error) {
	found, err := findPrograms()
	if err != nil {
		return Status{}, err
	}
	lock, err := durable.Lock(c.Dir)
	if err != nil {
		return Status{}, err
	}
	if err := errors.Join(c.save(), os.MkdirAll(c.path("logs"), 0o700), lock.Close()); err != nil {
		return Status{}, err
	}
	log, err := os.OpenFile(c.path("logs", "supervisor.log"), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return Status{}, err
	}
	defer log.Close()
	cmd := exec.Command(found.varve, "up", "--dir="+c.Dir, "--detach=false", "--json=false", fmt.Sprint("--port=", c.Port),
		fmt.Sprint("--pageservers=", c.Pageservers), fmt.Sprint("--safekeepers=", c.Safekeepers), "--store="+c.StoreLocation())
	for _, bin := range c.PGBin {
		cmd.Args = append(cmd.Args, "--pg-bin="+bin)
	}
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = "/", log, log, &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return Status{}, err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for {
		// A supervisor whose start fails stops everything, and says why as it ends.
		if status, err := call[Status](ctx, c, http.MethodPost, "/up", nil); err == nil && status.ready() {
			return status, nil
		}
		select {
		case exit := <-ended:
			reason, err := os.ReadFile(log.Name())
			return Status{}, errors.Join(err, fmt.Errorf("the cluster did not start:\n%s", reason), exit)
		case <-ctx.Done():
			return Status{}, fmt.Errorf("%w: the cluster is still starting, and `varve down` stops it", ctx.Err())
		case <-time.After(probePause):
		}
	}
}

func (s Status) ready() bool {
	for _, p := range s.Processes {
		guarded := s.Notice != "" && registers(p.Role) && p.PID != 0
		if p.State != Ready && p.State != Decommissioned && !guarded {
			return false
		}
	}
	return true
}

// Down stops the cluster if it runs, and waits until nothing of it is left running or mounted.
func (c Cluster) Down(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, downTimeout)
	defer cancel()
	for {
		if err := c.sweepIfIdle(); schemas.CodeOf(err) != schemas.CodeConflict {
			return err
		}
		if ctx.Err() != nil {
			return fmt.Errorf("the cluster did not stop: see the logs in %s (%w)", c.path("logs"), ctx.Err())
		}
		// The supervisor does not answer while it starts or stops; its lock tells when it is gone.
		_, _ = call[rest.None](ctx, c, http.MethodPost, "/down", nil)
		time.Sleep(probePause)
	}
}

// sweepIfIdle fails with CodeConflict while a supervisor, or one of its dying children, holds its folder.
func (c Cluster) sweepIfIdle() error {
	lock, err := durable.Lock(c.Dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	return c.sweep()
}
