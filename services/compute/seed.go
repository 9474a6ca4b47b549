package compute

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/durable"
)

// A seed is the tar of a new cluster that has yet to reach all of its tenant's partitions.
// No two runs of initdb give the same cluster, so a retry must send what the first try did.
// The seed is therefore kept, also through a restart, until all have committed it.

const (
	seedsDir = "seeds"
	// seedLife outlasts any creation of a tenant. It ends the seeds of those that were undone.
	seedLife        = time.Hour
	importsInFlight = 4
)

// initdbAll gives one cluster to each of several partitions.
func (a *agent) initdbAll(ctx context.Context, request client.InitdbRequest) (none schemas.LogOrigin, err error) {
	path := filepath.Join(a.config.Dir, seedsDir, request.Timeline.Timeline.String()+".tar")
	seed, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err = a.makeSeed(ctx, request, path); err == nil {
			seed, err = os.Open(path)
		}
	}
	if err != nil {
		return none, err
	}
	defer seed.Close()
	info, err := seed.Stat()
	if err != nil {
		return none, err
	}

	origins := make([]schemas.LogOrigin, len(request.Pageservers.Partitions))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(importsInFlight)
	for i, partition := range request.Pageservers.Partitions {
		group.Go(func() (err error) {
			origins[i], err = a.importInto(ctx, partition, request, io.NewSectionReader(seed, 0, info.Size()))
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return none, err
	}
	_ = os.Remove(path) // Otherwise it goes with age.
	for _, origin := range origins {
		if origin != origins[0] {
			return none, schemas.Errorf(schemas.CodeConflict,
				"the partitions of tenant %s hold clusters from different runs of initdb, as when the agent has lost its disk: create the tenant again", request.Timeline.Tenant)
		}
	}
	return origins[0], nil
}

// makeSeed leaves a seed at path. Of two attempts that overlap, the first to finish decides which.
func (a *agent) makeSeed(ctx context.Context, request client.InitdbRequest, path string) error {
	dir := filepath.Dir(path)
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	own := filepath.Join(dir, rand.Text())
	defer os.Remove(own)
	if err := a.withNewCluster(ctx, request, func(tar io.Reader) error { return durable.WriteFrom(own, tar, 0o600) }); err != nil {
		return err
	}
	if err := os.Link(own, path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return durable.SyncDir(dir)
}

func (a *agent) dropOldSeeds() {
	dir := filepath.Join(a.config.Dir, seedsDir)
	entries, _ := os.ReadDir(dir) // What is missed goes at the next call.
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > seedLife {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}
