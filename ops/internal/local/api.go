package local

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// Status describes a running cluster.
type Status struct {
	API        string          `json:"api"`
	UI         string          `json:"ui"`
	Temporal   string          `json:"temporal"`
	Store      string          `json:"store"`
	Dir        string          `json:"dir"`
	Supervisor int             `json:"supervisor_pid"`
	Processes  []ProcessStatus `json:"processes"`
	Notice     string          `json:"notice,omitempty"` // What to do about a catalog that is lost.
}

// ProcessStatus describes one of its processes.
type ProcessStatus struct {
	Role  schemas.Role   `json:"role"`
	ID    schemas.NodeID `json:"id"`
	PID   int            `json:"pid"` // 0 while it is down.
	Dir   string         `json:"dir"`
	State ProcessState   `json:"state"`
	API   string         `json:"api,omitempty"`
	Log   string         `json:"log"`
}

// ProcessState is where a process stands.
type ProcessState string

// The states.
const (
	Ready    ProcessState = "ready"
	NotReady ProcessState = "not-ready" // Starting, restarting, or waiting for another.
	Killed   ProcessState = "killed"    // Down until it is started.
	// Decommissioned is down for good.
	Decommissioned ProcessState = "decommissioned"
)

// Selector names a process. The id may be 0 where the role has only one.
type Selector struct {
	Role schemas.Role   `json:"role"`
	ID   schemas.NodeID `json:"id"`
}

func (s *supervisor) api() *rest.Server {
	server := rest.NewServer("supervisor", s.cluster.Token)
	rest.Handle(server, "GET /status", func(r *http.Request, _ rest.None) (Status, error) {
		return s.status(r.Context()), nil
	})
	rest.Handle(server, "POST /up", func(r *http.Request, _ rest.None) (Status, error) {
		if err := s.start(r.Context(), s.processes); err != nil {
			return Status{}, err
		}
		return s.status(r.Context()), nil
	})
	rest.Handle(server, "POST /down", func(*http.Request, rest.None) (rest.None, error) {
		s.quit()
		return rest.None{}, nil
	})
	s.handleProcess(server, "POST /kill", func(_ context.Context, p *process) error {
		p.stop(errKilled)
		return nil
	})
	s.handleProcess(server, "POST /start", func(ctx context.Context, p *process) error {
		err := s.start(ctx, []*process{p})
		return cmp.Or(s.refuseRetired(p), err)
	})
	s.handleProcess(server, "POST /restart", func(ctx context.Context, p *process) error {
		p.stop(nil)
		err := s.start(ctx, []*process{p})
		return cmp.Or(s.refuseRetired(p), err)
	})
	s.handleProcess(server, "POST /retire", func(_ context.Context, p *process) error { return s.retire(p) })
	return server
}

func (s *supervisor) handleProcess(server *rest.Server, pattern string, act func(context.Context, *process) error) {
	rest.Handle(server, pattern, func(r *http.Request, selector Selector) (ProcessStatus, error) {
		p, err := s.find(selector)
		if err == nil {
			err = act(r.Context(), p)
		}
		if err != nil {
			return ProcessStatus{}, err
		}
		return s.statusOf(r.Context(), p), nil
	})
}

func (s *supervisor) find(selector Selector) (*process, error) {
	var (
		roles  []string
		ofRole []*process
	)
	for _, p := range s.processes {
		roles = append(roles, string(p.role))
		if p.role == selector.Role {
			ofRole = append(ofRole, p)
		}
	}
	switch count := len(ofRole); {
	case count == 0:
		return nil, schemas.Errorf(schemas.CodeInvalid, "there is no role %q: name one of %s", selector.Role, strings.Join(slices.Compact(roles), ", "))
	case selector.ID == 0 && count > 1:
		return nil, schemas.Errorf(schemas.CodeInvalid, "there are %d of role %s: add an id from 1 to %[1]d", count, selector.Role)
	case int(selector.ID) > count:
		return nil, schemas.Errorf(schemas.CodeNotFound, "there is no %s: `varve status` lists the processes", fmt.Sprint(selector.Role, " ", selector.ID))
	}
	return ofRole[max(selector.ID, 1)-1], nil
}

func (s *supervisor) status(ctx context.Context) Status {
	c := s.cluster
	status := Status{API: c.API(), UI: c.url(slotUI), Temporal: c.address(slotTemporal), Store: c.StoreLocation(), Dir: c.Dir,
		Supervisor: os.Getpid(), Processes: make([]ProcessStatus, len(s.processes))}
	var probes sync.WaitGroup
	for i, p := range s.processes {
		probes.Go(func() { status.Processes[i] = s.statusOf(ctx, p) })
	}
	probes.Go(func() { status.Notice = c.catalogState(ctx).Notice })
	probes.Wait()
	return status
}

func (s *supervisor) statusOf(ctx context.Context, p *process) ProcessStatus {
	wanted, pid, _ := p.state()
	state := NotReady
	if !wanted && s.retired(p) {
		state = Decommissioned
	} else if !wanted {
		state = Killed
	} else if pid != 0 && p.check(ctx, "/readyz") == nil {
		state = Ready
	}
	return ProcessStatus{Role: p.role, ID: p.id, PID: pid, Dir: p.dir, State: state, API: p.api, Log: p.log.path}
}
