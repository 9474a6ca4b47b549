// Package safekeeper is the server that makes WAL durable. A commit is acknowledged
// once a quorum of a timeline's safekeepers has synced it. Other services reach it
// through package client.
package safekeeper

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

// Config is what a safekeeper needs. With no Controller it registers nowhere.
type Config struct {
	rest.NodeConfig
	Store string // A directory, or s3://BUCKET/PREFIX.
}

type server struct {
	config     Config
	timelines  *registry
	metrics    metrics
	registered atomic.Bool
	abort      context.CancelCauseFunc
}

// Run serves until ctx ends, or until the disk fails a write or a sync.
func Run(ctx context.Context, config Config) error {
	if config.ID == 0 || config.Dir == "" || config.Token == "" {
		return schemas.Errorf(schemas.CodeInvalid, "a safekeeper needs an id from 1, a folder and a token: see `varve serve safekeeper --help`")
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
	s := &server{config: config, timelines: newRegistry(store), abort: abort}
	if s.metrics, err = newMetrics(); err != nil {
		return err
	}

	self := schemas.Node{ID: config.ID, API: "http://" + api.Addr().String(), Data: data.Addr().String(), Zone: config.Zone}
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return s.routes().Serve(running, api) })
	group.Go(func() error { return s.accept(running, data) })
	group.Go(func() error { return s.register(running, self) })
	group.Go(func() error { return s.timelines.keepCheckpointing(running) })
	err = errors.Join(group.Wait(), s.timelines.close())
	if cause := context.Cause(ctx); errors.Is(cause, walstore.ErrDisk) {
		return cause
	}
	return err
}

// register only announces the address. Timelines are served meanwhile, since the
// data path needs no controller.
func (s *server) register(ctx context.Context, self schemas.Node) error {
	var err error
	if s.config.Controller != "" {
		upcalls := controller.New(s.config.Controller, s.config.Token)
		err = rest.Retry(ctx, func() error {
			_, err := upcalls.Register(ctx, schemas.RoleSafekeeper, self)
			return err
		})
	}
	if err != nil && ctx.Err() == nil {
		return err
	}
	s.registered.Store(err == nil)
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
