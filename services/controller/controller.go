// Package controller is the control plane's server: the REST API, the nodes' upcalls,
// heartbeats and the reconciler. Its state is all in the catalog and in Temporal, so
// several may run: all serve, and the one that leads reconciles.
package controller

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/api"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/health"
	"github.com/pgvarve/varve/services/controller/internal/operations"
	"github.com/pgvarve/varve/services/controller/internal/reconciler"
	"github.com/pgvarve/varve/services/controller/recovery"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/temporalconn"
)

const (
	// DefaultDetectionTime is that of a Config that sets none.
	DefaultDetectionTime = reconciler.DefaultDetection
	// Below this, a pause of the garbage collector or one lost packet would move partitions.
	minDetectionTime = 500 * time.Millisecond
	maxDetectionTime = 24 * time.Hour
	probeTimeout     = 2 * time.Second
)

// Config is what a controller needs.
type Config struct {
	Listen         string // The host:port of the REST API.
	Token          schemas.Secret
	CatalogURL     schemas.Secret
	Temporal       string // The host:port of Temporal's gRPC API.
	TemporalUI     string // The URL of Temporal's UI, for links; it may be empty.
	TemporalAccess temporalconn.Access
	// Store, if set, is compared with the catalog, so that a lost catalog is noticed.
	Store objectstore.Store
	// ControlPlaneURL, if set, is sent /notify-attach and /notify-safekeepers.
	ControlPlaneURL   string
	ControlPlaneToken schemas.Secret
	// DetectionTime is how long a node may be silent before it is offline. Zero means DefaultDetectionTime.
	DetectionTime time.Duration
}

// Run serves until ctx ends. It starts, and stays up, while the catalog or Temporal is
// down: /readyz says so, and the routes that need them answer 503. It fails if Temporal lacks the namespace.
func Run(ctx context.Context, config Config) error {
	if err := config.check(); err != nil {
		return err
	}
	store, err := catalog.Open(ctx, config.CatalogURL)
	if err != nil {
		return err
	}
	defer store.Close()
	recovery.Guard(store, config.Store, config.Token)
	conn, err := temporalconn.Dial(config.Temporal, config.TemporalAccess)
	if err != nil {
		return err
	}
	defer conn.Close()
	c := &controller{config: config, catalog: store, conn: conn, temporal: operations.New(conn, config.TemporalUI)}
	return c.serve(ctx)
}

func (c Config) check() error {
	outside, err := url.Parse(c.ControlPlaneURL)
	switch {
	case c.Token == "":
		return schemas.Errorf(schemas.CodeInvalid, "the controller has no token: set VARVE_TOKEN")
	case c.DetectionTime != 0 && (c.DetectionTime < minDetectionTime || c.DetectionTime > maxDetectionTime):
		return schemas.Errorf(schemas.CodeInvalid, "a detection time of %s cannot work: give one from %s to %s", c.DetectionTime, minDetectionTime, maxDetectionTime)
	case c.ControlPlaneURL != "" && (err != nil || outside.Host == "" || outside.Scheme != "http" && outside.Scheme != "https"):
		return schemas.Errorf(schemas.CodeInvalid, "the control plane's URL is malformed: write it as http://HOST:PORT or https://HOST/PATH")
	}
	return nil
}

type controller struct {
	config    Config
	catalog   *catalog.Catalog
	conn      *temporalconn.Conn
	temporal  *operations.Temporal
	migration atomic.Pointer[error] // How the last attempt ended; nil before the first has.
}

func (c *controller) serve(ctx context.Context) error {
	manager := endpoints.New(c.catalog, c.config.Token)
	repairs, err := reconciler.New(c.catalog, c.temporal, manager, reconciler.Config{
		Token: c.config.Token, ControlPlane: reconciler.Webhook{URL: c.config.ControlPlaneURL, Token: c.config.ControlPlaneToken},
		Detection: c.config.DetectionTime,
	})
	if err != nil {
		return err
	}
	server := rest.NewServer(schemas.RoleController, c.config.Token)
	server.SetReady(func() error { return c.ready(ctx) })
	routes := &api.API{Catalog: c.catalog, Temporal: c.temporal, Endpoints: manager, Token: c.config.Token, Migrated: c.migrated}
	if _, err := routes.Mount(server); err != nil {
		return err
	}
	stopGauges, err := (&health.Checker{Catalog: c.catalog, Temporal: c.temporal, Token: c.config.Token}).Observe()
	if err != nil {
		return err
	}
	defer stopGauges()
	listener, err := rest.Listen(c.config.Listen)
	if err != nil {
		return err
	}

	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Serve(running, listener) })
	group.Go(func() error {
		if err := c.conn.Await(running); running.Err() == nil {
			return err
		}
		return nil
	})
	group.Go(func() error {
		if err := c.migrate(running); err != nil && running.Err() == nil {
			return err
		}
		repairs.Run(running)
		return nil
	})
	return group.Wait()
}

// migrate waits for the catalog. It fails only if the schema is newer than this program.
func (c *controller) migrate(ctx context.Context) error {
	return rest.Retry(ctx, func() error {
		err := c.catalog.Migrate(ctx)
		if last := c.migration.Swap(&err); err != nil && (last == nil || (*last).Error() != err.Error()) {
			slog.Warn("cannot bring the catalog up to date yet", "error", err)
		}
		return err
	})
}

func (c *controller) migrated() error {
	if outcome := c.migration.Load(); outcome != nil {
		return *outcome
	}
	return schemas.Errorf(schemas.CodeUnavailable, "the controller is still bringing the catalog up to date: try again")
}

func (c *controller) ready(ctx context.Context) error {
	probe := func(ping func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		return ping(ctx)
	}
	err := c.migrated()
	if err == nil {
		err = probe(c.catalog.Ping)
	}
	return errors.Join(err, probe(c.temporal.Ping))
}
