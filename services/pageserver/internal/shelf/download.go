package shelf

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"syscall"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
)

const downloadTimeout = 5 * time.Minute

// load opens a layer's file, and fetches it first if need be. It is shared by all who
// wait for the layer, and outlives any that gives up.
type load struct {
	cancel   context.CancelFunc
	done     chan struct{}
	resident *resident
	err      error
}

// startLoad is called under the library's lock.
func (l *Layer) startLoad() *load {
	ctx, cancel := context.WithTimeout(context.Background(), downloadTimeout)
	d, f, key := &load{cancel: cancel, done: make(chan struct{})}, l.file, l.object
	go func() {
		defer close(d.done)
		defer cancel()
		d.resident, d.err = l.openOrFetch(ctx, key)
		l.library.locked(func() {
			if f.load, f.resident = nil, d.resident; f.closed {
				f.shut()
				d.resident, d.err = nil, errClosed
			}
			f.refile()
		})
	}()
	return d
}

func (l *Layer) openOrFetch(ctx context.Context, key string) (*resident, error) {
	r, err := l.openFile(l.file.path())
	switch {
	case err == nil:
		l.library.locked(func() { l.file.resize(l.info.Size) })
		return r, nil
	case errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE):
		return nil, schemas.Errorf(schemas.CodeUnavailable, "the pageserver has too many files open: raise its limit: %w", err)
	case key == "":
		return nil, l.lost(err)
	case !errors.Is(err, fs.ErrNotExist):
		slog.Warn("a local layer file cannot be used, and is fetched again", "error", err)
	}
	l.library.locked(l.file.erase)
	return l.fetch(ctx, key)
}

func (l *Layer) fetch(ctx context.Context, key string) (r *resident, err error) {
	select {
	case l.library.downloads <- struct{}{}:
		defer func() { <-l.library.downloads }()
		err = l.library.reserve(ctx, l.info.Size)
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "cannot fetch %s: %w", key, err)
	}
	r, err = l.download(ctx, key)
	l.library.locked(func() {
		l.library.fetching--
		if l.library.charge(-l.info.Size); err == nil {
			l.file.resize(l.info.Size)
		}
	})
	return r, err
}

func (l *Layer) download(ctx context.Context, key string) (*resident, error) {
	part := l.file.path() + partSuffix
	defer os.Remove(part)
	if err := l.copyObject(ctx, key, part); schemas.CodeOf(err) == schemas.CodeNotFound {
		return nil, l.missing(key)
	} else if err != nil {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "cannot fetch %s: %w", key, err)
	}
	r, err := l.install(part)
	if schemas.CodeOf(err) == schemas.CodeBroken {
		return nil, schemas.Errorf(schemas.CodeBroken, "object %s cannot be used: restore it from a backup of the store: %w", key, err)
	}
	metrics.DownloadedBytes.Add(ctx, l.info.Size)
	return r, err
}

// missing needs no explanation for a layer that has been replaced: its reader starts again.
func (l *Layer) missing(key string) error {
	lost := schemas.Errorf(schemas.CodeNotFound, "layer object %s is missing: restore it from a backup of the store", key)
	var removed bool
	l.library.locked(func() { removed = l.file.removed })
	if explain := l.file.shelf.Missing; explain != nil && !removed {
		return explain(key, lost)
	}
	return lost
}

// copyObject needs no fsync: what a crash damages fails its checksum, and is fetched again.
func (l *Layer) copyObject(ctx context.Context, key, path string) error {
	body, err := l.library.store.Get(ctx, key)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := os.MkdirAll(l.file.shelf.dir, dirMode); err != nil {
		return l.library.explain(err)
	}
	handle, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return l.library.explain(err)
	}
	_, err = io.Copy(output{library: l.library, handle: handle}, io.LimitReader(body, l.info.Size))
	return errors.Join(err, handle.Close())
}

// install gives a downloaded file its name, if all of it is sound.
func (l *Layer) install(part string) (*resident, error) {
	r, err := l.openFile(part)
	if err != nil {
		return nil, err
	}
	if err = r.Verify(); err == nil {
		err = os.Rename(part, l.file.path())
	}
	if err != nil {
		return nil, errors.Join(err, r.handle.Close())
	}
	return r, nil
}

func (l *Layer) openFile(path string) (*resident, error) {
	handle, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	opened, err := layer.Open(handle, l.info, l.library.cache)
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return &resident{File: opened, handle: handle}, nil
}
