package shelf

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// readAttempts bounds how often one read fetches a file that keeps turning out damaged.
const readAttempts = 3

var (
	// ErrLost means that a file went bad before it was uploaded. Only ingesting its
	// WAL again brings it back.
	ErrLost = errors.New("its only copy is lost")

	errClosed = schemas.Errorf(schemas.CodeUnavailable, "the layer has been unloaded")
)

// Layer is a layer file, whether or not it is on the disk now.
type Layer struct {
	shelf *Shelf
	info  layer.Info
	path  string

	resident atomic.Pointer[resident] // Set under mu.

	mu       sync.Mutex
	object   string // Its key; empty until it is uploaded.
	download *download
	closed   bool
}

// resident is an open local file.
type resident struct {
	*layer.File
	handle *os.File
}

// Info describes the file. The caller must not change it.
func (l *Layer) Info() *layer.Info { return &l.info }

// Object returns the key of the layer's object, or "" if it has none yet.
func (l *Layer) Object() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.object
}

// SetObject records where the layer has been uploaded.
func (l *Layer) SetObject(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.object = key
}

// Fetch returns once the file is on the disk.
func (l *Layer) Fetch(ctx context.Context) error {
	_, err := l.open(ctx)
	return err
}

// Collect gives q the layer's versions, fetching the file first if need be.
func (l *Layer) Collect(ctx context.Context, q *layer.Query) (err error) {
	for range readAttempts {
		var r *resident
		if r, err = l.open(ctx); err != nil {
			return err
		}
		if err = r.Collect(q); err == nil {
			return nil
		}
		l.discard(r, err)
	}
	return schemas.Errorf(schemas.CodeUnavailable, "the pageserver's disk keeps failing: check it, or relocate the tenant: %w", err)
}

// Content checks the whole local file, and returns its bytes for an upload.
func (l *Layer) Content(ctx context.Context) (io.ReadSeeker, error) {
	r, err := l.open(ctx)
	if err != nil {
		return nil, err
	}
	if err := r.Verify(); err != nil {
		return nil, l.lost(err)
	}
	return io.NewSectionReader(r.handle, 0, l.info.Size), nil
}

func (l *Layer) lost(cause error) error {
	return schemas.Errorf(schemas.CodeUnavailable, "layer %s was not yet uploaded and %w, so its WAL will be ingested again: %w", l.info.Name, ErrLost, cause)
}

func (l *Layer) open(ctx context.Context) (*resident, error) {
	if r := l.resident.Load(); r != nil {
		return r, nil
	}
	r, d, err := l.openOrDownload()
	if d == nil {
		return r, err
	}
	select {
	case <-d.done:
		return d.resident, d.err
	case <-ctx.Done():
		return nil, schemas.Errorf(schemas.CodeUnavailable, "layer %s is still being fetched: %w", l.info.Name, ctx.Err())
	}
}

// openOrDownload returns the local file, or else the download to wait for.
func (l *Layer) openOrDownload() (*resident, *download, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, nil, errClosed
	}
	if r := l.resident.Load(); r != nil || l.download != nil {
		return r, l.download, nil
	}
	r, err := l.openFile(l.path)
	switch {
	case err == nil:
		l.resident.Store(r)
		return r, nil, nil
	case l.object == "":
		return nil, nil, l.lost(err)
	case !errors.Is(err, fs.ErrNotExist):
		slog.Warn("a local layer file cannot be used, and is fetched again", "error", err)
	}
	l.download = l.startDownload(l.object)
	return nil, l.download, nil
}

func (l *Layer) openFile(path string) (*resident, error) {
	handle, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	file, err := layer.Open(handle, l.info, l.shelf.library.cache)
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return &resident{File: file, handle: handle}, nil
}

// discard deletes a file that a read failed on. Of many readers, only the first does.
func (l *Layer) discard(r *resident, cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.object != "" && l.resident.CompareAndSwap(r, nil) {
		slog.Warn("a local layer file cannot be read, and is fetched again", "error", errors.Join(cause, r.handle.Close(), removeFile(l.path)))
	}
}

// close makes all reads fail from now on, and returns once nothing writes the file.
func (l *Layer) close() {
	l.mu.Lock()
	d := l.download
	l.closed = true
	l.mu.Unlock()
	if d != nil {
		d.cancel()
		<-d.done
	}
	if r := l.resident.Swap(nil); r != nil {
		_ = r.handle.Close() // It was only read.
	}
}
