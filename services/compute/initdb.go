package compute

import (
	"archive/tar"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pgproc"
)

const maxInitdbs = 4

// initdb gives a tenant a new cluster. If an earlier call got through, the
// pageservers keep that one, and answer with its origin.
func (a *agent) initdb(r *http.Request, request client.InitdbRequest) (origin schemas.LogOrigin, err error) {
	if err := checkInitdb(request); err != nil {
		return origin, err
	}
	ctx := r.Context()
	select {
	case a.initdbs <- struct{}{}:
		defer func() { <-a.initdbs }()
	case <-ctx.Done():
		return origin, schemas.Errorf(schemas.CodeUnavailable, "the agent is busy making other tenants: try again")
	}

	if a.dropOldSeeds(); len(request.Pageservers.Partitions) > 1 {
		return a.initdbAll(ctx, request)
	}
	err = a.withNewCluster(ctx, request, func(tar io.Reader) (err error) {
		origin, err = a.importInto(ctx, request.Pageservers.Partitions[0], request, tar)
		return err
	})
	return origin, err
}

func checkInitdb(request client.InitdbRequest) error {
	if request.Superuser == "" || request.Password == "" || strings.ContainsAny(request.Superuser+string(request.Password), "\x00\r\n") {
		return schemas.Errorf(schemas.CodeInvalid, "a new cluster needs a superuser's name and a password: give both, each as one line")
	}
	return checkRoute(request.Pageservers, request.Timeline.Tenant)
}

// withNewCluster runs initdb, and gives use a tar of the result.
func (a *agent) withNewCluster(ctx context.Context, request client.InitdbRequest, use func(tar io.Reader) error) error {
	install, err := a.installs.find(request.PGVersion)
	if err != nil {
		return err
	}
	dir := filepath.Join(a.config.Dir, initdbDir, rand.Text())
	defer os.RemoveAll(dir)
	if err := pgproc.Initdb(ctx, install, dir, request.Superuser, request.Password); err != nil {
		return err
	}
	archive, sink := io.Pipe()
	var packing sync.WaitGroup
	defer packing.Wait()
	defer archive.Close()
	packing.Go(func() { sink.CloseWithError(pack(sink, dir)) })
	return use(archive)
}

func (a *agent) importInto(ctx context.Context, partition schemas.PartitionRoute, request client.InitdbRequest, tar io.Reader) (schemas.LogOrigin, error) {
	ref := schemas.PartitionRef{Tenant: request.Timeline.Tenant, Index: partition.Index}
	options := pageserver.ImportOptions{Ballot: partition.Ballot, Name: request.Name, Safekeepers: request.Safekeepers}
	origin, err := pageserver.New(partition.Node, a.config.Token).Import(ctx, ref, request.Timeline.Timeline, options, tar)
	if err != nil {
		return origin, fmt.Errorf("pageserver %d cannot import the new cluster: %w", partition.Node.ID, err)
	}
	return origin, nil
}

func pack(w io.Writer, dir string) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	archive := tar.NewWriter(w)
	return errors.Join(archive.AddFS(root.FS()), archive.Close())
}
