// Package safekeeper is the server that makes WAL durable. A commit is acknowledged
// once a quorum of a timeline's safekeepers has synced it. Other services reach it
// through package client.
package safekeeper

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

// The defaults of Config.
const (
	DefaultOffloadAfter = time.Minute
	DefaultEvictAfter   = 10 * time.Minute
)

const maxRestores = 8

// Config is what a safekeeper needs. With no Controller it registers nowhere.
type Config struct {
	rest.NodeConfig
	// Store is a directory, or s3://BUCKET/PREFIX. With none, nothing is offloaded or evicted.
	Store string
	// OffloadAfter is how long committed WAL waits for its segment to fill, before it is copied all the same.
	OffloadAfter time.Duration
	// EvictAfter is how long a timeline stays on the disk with no proposer and no reader.
	EvictAfter time.Duration

	openStore func(ctx context.Context, location string) (objectstore.Store, error)
}

// tick is the pause between two passes of upkeep.
func (c Config) tick() time.Duration {
	return max(min(time.Second, c.OffloadAfter/4, c.EvictAfter/4), time.Millisecond)
}

type server struct {
	config     Config
	timelines  *registry
	store      *lazyStore // Nil if there is none.
	pulls      pulls
	restores   chan struct{}
	tasks      tasks
	metrics    metrics
	failing    atomic.Bool // The last round of upkeep failed.
	accepted   atomic.Bool // The controller has accepted the folder, now or at an earlier start.
	registered atomic.Bool
	abort      context.CancelCauseFunc
}

// Run serves until ctx ends, or until the disk fails a write or a sync.
func Run(ctx context.Context, config Config) error {
	if config.ID == 0 || config.Dir == "" || config.Token == "" {
		return schemas.Errorf(schemas.CodeInvalid, "a safekeeper needs an id from 1, a folder and a token: see `varve serve safekeeper --help`")
	}
	if config.OffloadAfter < 0 || config.EvictAfter < 0 {
		return schemas.Errorf(schemas.CodeInvalid, "a safekeeper cannot offload after %s and evict after %s: give times above zero, such as 1m", config.OffloadAfter, config.EvictAfter)
	}
	api, err := rest.Listen(config.Listen)
	if err != nil {
		return err
	}
	defer api.Close()
	data, err := rest.Listen(config.DataListen)
	if err != nil {
		return err
	}
	defer data.Close()
	return serve(ctx, config, api, data)
}

func serve(ctx context.Context, config Config, api, data net.Listener) error {
	store, err := walstore.Open(config.Dir, config.ID)
	if err != nil {
		return err
	}
	defer store.Close()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	s, err := newServer(config, store, abort)
	if err != nil {
		return err
	}

	self := config.Self(api.Addr(), data.Addr())
	group, running := errgroup.WithContext(ctx)
	s.tasks.ctx = running
	group.Go(func() error { return s.routes().Serve(running, api) })
	group.Go(func() error { return s.accept(running, data) })
	group.Go(func() error { return s.belong(running, self) })
	group.Go(func() error { return s.openStore(running) })
	group.Go(func() error { return s.timelines.keepCheckpointing(running) })
	group.Go(func() error { return s.keepUp(running) })
	err = group.Wait()
	s.tasks.wait()
	err = errors.Join(err, s.timelines.close(), s.metrics.gauges.Unregister())
	if cause := context.Cause(ctx); errors.Is(cause, walstore.ErrDisk) {
		return cause
	}
	return err
}

func newServer(config Config, store *walstore.Store, abort context.CancelCauseFunc) (s *server, err error) {
	config.OffloadAfter, config.EvictAfter = cmp.Or(config.OffloadAfter, DefaultOffloadAfter), cmp.Or(config.EvictAfter, DefaultEvictAfter)
	if config.openStore == nil {
		config.openStore = objectstore.Open
	}
	s = &server{
		config: config, timelines: newRegistry(config.ID, store), abort: abort, restores: make(chan struct{}, maxRestores),
		pulls: pulls{slots: make(chan struct{}, maxPulls), running: map[schemas.TimelineRef]chan struct{}{}},
	}
	if config.Store != "" {
		s.store = &lazyStore{opening: make(chan struct{}, 1), open: func(ctx context.Context) (objectstore.Store, error) { return config.openStore(ctx, config.Store) }}
	}
	_, accepted := store.Identity()
	s.accepted.Store(accepted || config.Controller == "")
	s.metrics, err = newMetrics(s.timelines)
	return s, err
}

// belong registers now, and whenever the controller has forgotten this node.
func (s *server) belong(ctx context.Context, self schemas.Node) error {
	if err := s.register(ctx, self); err != nil || s.config.Controller == "" {
		return err
	}
	return controller.New(s.config.Controller, s.config.Token).StayRegistered(ctx, schemas.RoleSafekeeper, self.ID, func(ctx context.Context) error {
		s.registered.Store(false)
		return s.register(ctx, self)
	})
}

// register announces the address and the folder. Timelines are served meanwhile, since
// the data path needs no controller.
func (s *server) register(ctx context.Context, self schemas.Node) error {
	if s.config.Controller != "" {
		identity, _ := s.timelines.store.Identity()
		upcalls := controller.New(s.config.Controller, s.config.Token)
		err := rest.RetryAloud(ctx, "cannot register with the controller yet", func() error {
			err := upcalls.RegisterSafekeeper(ctx, schemas.Registration{Node: self, Identity: identity})
			if schemas.IsGuarded(err) { // A new catalog has recorded the folder, and `varve recover` will put timelines on it.
				s.accepted.Store(true)
			}
			return err
		})
		if ctx.Err() != nil {
			return nil //nolint:nilerr // It was told to stop.
		}
		if err == nil {
			err = s.timelines.store.Accept()
		}
		if err != nil {
			return err
		}
	}
	s.accepted.Store(true)
	s.registered.Store(true)
	return nil
}

// checked returns err, and ends the server if err says that a write may be lost.
func (s *server) checked(err error) error {
	if errors.Is(err, walstore.ErrDisk) {
		slog.Error("Stopping, because acknowledged WAL could be lost", "error", err)
		s.abort(err)
	}
	return err
}
