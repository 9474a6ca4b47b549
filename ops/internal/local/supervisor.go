package local

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/rest"
)

const readyTimeout = 3 * time.Minute

// supervisor runs a cluster's processes and serves the API that manages them.
type supervisor struct {
	cluster   Cluster
	processes []*process
	quit      context.CancelFunc
	catalog   *catalog.Catalog

	mu       sync.Mutex // Held to start a process.
	stopping bool
}

// Check finds what would keep the cluster from starting, before its folder is made.
func (c Cluster) Check(ctx context.Context) error {
	if _, err := findPrograms(); err != nil {
		return err
	}
	if _, err := c.findCatalogServer(); err != nil {
		return err
	}
	if _, err := os.Stat(c.path(settingsFile)); err == nil {
		// A killed supervisor's catalog may still hold its port.
		if err := c.sweepIfIdle(); err != nil {
			return err
		}
	}
	if err := c.checkPorts(); err != nil {
		return err
	}
	if c.Store == "" {
		return nil
	}
	_, err := objectstore.Open(ctx, c.Store)
	return err
}

// Run saves the settings and runs the cluster until ctx ends or `varve down` stops
// it. It calls ready once every process is.
func (c Cluster) Run(ctx context.Context, ready func(Status)) (err error) {
	found, err := findPrograms()
	if err != nil {
		return err
	}
	lock, err := durable.Lock(c.Dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	listener, err := rest.Listen(c.address(slotSupervisor))
	if err != nil {
		return err
	}
	defer listener.Close()
	if err := errors.Join(c.save(), os.MkdirAll(c.path("logs"), 0o700)); err != nil {
		return err
	}

	ctx, quit := context.WithCancel(ctx)
	defer quit()
	s := &supervisor{cluster: c, quit: quit}
	if s.catalog, err = catalog.Open(ctx, c.CatalogURL()); err != nil {
		return err
	}
	for _, r := range c.recipes(found) {
		s.processes = append(s.processes, &process{recipe: r, log: &logFile{path: c.path("logs", r.name()+".log")}})
	}
	defer func() { err = errors.Join(err, s.stopAll()) }()
	defer s.catalog.Close()

	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.api().Serve(groupCtx, listener) })
	group.Go(func() error { return s.watchCatalog(groupCtx) })
	group.Go(func() error {
		err := s.start(groupCtx, s.processes)
		select {
		case <-ctx.Done():
			return nil // It was stopped on the way up.
		default:
		}
		if err == nil {
			ready(s.status(groupCtx))
		}
		return err
	})
	return group.Wait()
}

// start starts processes and waits for them. While another is down on purpose they
// may not get ready, so then it is enough that they answer.
func (s *supervisor) start(ctx context.Context, processes []*process) error {
	s.mu.Lock()
	if !s.stopping {
		for _, p := range processes {
			if !s.retired(p) {
				p.start()
			}
		}
	}
	s.mu.Unlock()

	path := "/readyz"
	for _, p := range s.processes {
		if wanted, _, _ := p.state(); !wanted && slices.Contains(controlPlane, p.role) {
			path = "/healthz"
		}
	}
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	for _, p := range processes {
		group.Go(func() error {
			err := s.cluster.awaitUnlessGuarded(ctx, p, path)
			if err != nil { // The controller refuses a node that has just been decommissioned.
				s.retireDecommissioned(ctx)
			}
			if s.retired(p) {
				return nil
			}
			return err
		})
	}
	return group.Wait()
}

// controlPlane is the roles that another's readiness can depend on.
var controlPlane = []schemas.Role{schemas.RoleCatalog, schemas.RoleTemporal, schemas.RoleController}

func (s *supervisor) stopAll() error {
	s.mu.Lock()
	s.stopping = true
	s.mu.Unlock()
	for _, roles := range stopOrder {
		var stopped sync.WaitGroup
		for _, p := range s.processes {
			if slices.Contains(roles, p.role) {
				stopped.Go(func() { p.stop(nil) })
			}
		}
		stopped.Wait()
	}
	return s.cluster.sweep()
}
