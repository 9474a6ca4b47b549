// Package compute is the agent that runs stock PostgreSQL on Varve's timelines. Its
// folder holds nothing that matters:
//
//	endpoints/<tenant>-<timeline>/   one PostgreSQL's home, for as long as it runs
//	initdb/<random>/                 a new cluster, until it is imported
//	gateway.crt, gateway.key         the self-signed certificate of the stable URLs
package compute

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/rest"
)

const (
	endpointsDir = "endpoints"
	initdbDir    = "initdb"
)

// Config is what an agent needs.
type Config struct {
	rest.NodeConfig
	PGBin   []string            // Where to look for PostgreSQL; the usual places if empty.
	DataDir schemas.DataDirMode // The best to be had if empty.
	// MaxUnsentWAL is how many bytes of WAL an endpoint may write that the safekeepers
	// lack, before it is stopped; 8 GiB if zero.
	MaxUnsentWAL uint64
	Budgets      Budgets
	// GatewayCert and GatewayKey are PEM files for the stable URLs, which are served at
	// DataListen. Without them, the agent signs a certificate itself.
	GatewayCert, GatewayKey string
}

// Run serves until ctx ends, and then stops every endpoint.
func Run(ctx context.Context, config Config) error {
	switch config.DataDir {
	case "", schemas.DataDirPassthrough, schemas.DataDirFUSE, schemas.DataDirCopy:
	default:
		return schemas.Errorf(schemas.CodeInvalid, "%q is not a kind of data directory: choose %s, %s or %s",
			config.DataDir, schemas.DataDirPassthrough, schemas.DataDirFUSE, schemas.DataDirCopy)
	}
	if err := config.Budgets.check(); err != nil {
		return err
	}
	if err := durable.MkdirAll(config.Dir, 0o700); err != nil {
		return err
	}
	lock, err := durable.Lock(config.Dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := clean(config.Dir); err != nil {
		// The endpoint concerned tries again, and fails alone.
		slog.ErrorContext(ctx, "cannot remove all that the last agent left", "error", err)
	}
	listener, err := rest.Listen(config.Listen)
	if err != nil {
		return err
	}

	a := newAgent(config)
	a.env.Overdue = overdueAfter(ctx)
	self, closeGateway, err := a.openGateway(listener.Addr())
	if err != nil {
		return errors.Join(err, listener.Close())
	}
	defer closeGateway() // Last, so that clients hear PostgreSQL's own farewell.
	defer a.close()
	ctx, fail := context.WithCancelCause(ctx)
	var refusal error
	var joining sync.WaitGroup
	joining.Go(func() {
		if err := a.belong(ctx, self); err != nil && ctx.Err() == nil {
			refusal = err
			fail(err)
		}
	})
	err = a.server().Serve(ctx, listener)
	fail(err)
	joining.Wait()
	return errors.Join(refusal, err)
}

// Cleanup ends the processes, and removes the mounts and files, that a dead agent left in
// its folder. It refuses the folder of a live agent.
func Cleanup(dir string) error {
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	lock, err := durable.Lock(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	return clean(dir)
}

func clean(dir string) error {
	homes, err := os.ReadDir(filepath.Join(dir, endpointsDir))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	for _, home := range homes {
		err = errors.Join(err, endpoint.Clean(filepath.Join(dir, endpointsDir, home.Name())))
	}
	return errors.Join(err, os.RemoveAll(filepath.Join(dir, initdbDir)))
}
