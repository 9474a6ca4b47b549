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

// initdb makes a new cluster on each call. If an earlier call got through, the
// pageservers keep that one, and answer with its origin.
func (a *agent) initdb(r *http.Request, request client.InitdbRequest) (origin schemas.LogOrigin, err error) {
	if err := checkInitdb(request); err != nil {
		return origin, err
	}
	install, err := a.installs.find(request.PGVersion)
	if err != nil {
		return origin, err
	}
	ctx := r.Context()
	select {
	case a.initdbs <- struct{}{}:
		defer func() { <-a.initdbs }()
	case <-ctx.Done():
		return origin, schemas.Errorf(schemas.CodeUnavailable, "the agent is busy making other tenants: try again")
	}

	dir := filepath.Join(a.config.Dir, initdbDir, rand.Text())
	defer os.RemoveAll(dir)
	if err := pgproc.Initdb(ctx, install, dir, request.Superuser, request.Password); err != nil {
		return origin, err
	}
	for i, partition := range request.Pageservers.Partitions {
		got, err := a.importInto(ctx, partition, request, dir)
		if err != nil {
			return origin, fmt.Errorf("pageserver %d cannot import the new cluster: %w", partition.Node.ID, err)
		}
		if i > 0 && got != origin {
			return origin, schemas.Errorf(schemas.CodeConflict,
				"the partitions of tenant %s hold clusters from different runs of initdb: delete the tenant and create it again", request.Timeline.Tenant)
		}
		origin = got
	}
	return origin, nil
}

func checkInitdb(request client.InitdbRequest) error {
	if request.Superuser == "" || request.Password == "" || strings.ContainsAny(request.Superuser+string(request.Password), "\x00\r\n") {
		return schemas.Errorf(schemas.CodeInvalid, "a new cluster needs a superuser's name and a password: give both, each as one line")
	}
	return checkRoute(request.Pageservers, request.Timeline.Tenant)
}

func (a *agent) importInto(ctx context.Context, partition schemas.PartitionRoute, request client.InitdbRequest, dir string) (schemas.LogOrigin, error) {
	archive, sink := io.Pipe()
	var packing sync.WaitGroup
	defer packing.Wait()
	defer archive.Close()
	packing.Go(func() { sink.CloseWithError(pack(sink, dir)) })

	ref := schemas.PartitionRef{Tenant: request.Timeline.Tenant, Index: partition.Index}
	options := pageserver.ImportOptions{Ballot: partition.Ballot, Name: request.Name, Safekeepers: request.Safekeepers}
	return pageserver.New(partition.Node, a.config.Token).Import(ctx, ref, request.Timeline.Timeline, options, archive)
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
