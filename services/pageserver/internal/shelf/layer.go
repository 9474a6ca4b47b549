package shelf

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"runtime"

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

// Layer is a layer file, whether or not it is on the disk now. It can be read for as
// long as it can be reached, also once it has been evicted or removed.
type Layer struct {
	library *Library
	file    *file // It must not point back, or a removed layer would never go.
	info    layer.Info
	object  string // Its key; empty until it is uploaded. Guarded by the library's lock.
}

// Info describes the file. The caller must not change it.
func (l *Layer) Info() *layer.Info { return &l.info }

// Object returns the key of the layer's object, or "" if it has none yet.
func (l *Layer) Object() string {
	l.library.mu.Lock()
	defer l.library.unlock()
	return l.object
}

// SetObject records where the layer has been uploaded, which lets it be evicted.
func (l *Layer) SetObject(key string) {
	l.library.locked(func() {
		l.object = key
		l.file.setUnsent(key == "")
	})
}

// Fetch returns once the file has been on the disk.
func (l *Layer) Fetch(ctx context.Context) error {
	pin, err := l.Pin(ctx)
	if err == nil {
		pin.Release()
	}
	return err
}

// Collect gives q the layer's versions, fetching the file first if need be.
func (l *Layer) Collect(ctx context.Context, q *layer.Query) error {
	s := scan{layer: l}
	defer s.done()
	return s.read(ctx, func(f *layer.File) error { return f.Collect(q) })
}

// Content checks the whole local file, and returns its bytes for an upload.
func (l *Layer) Content(ctx context.Context) (io.ReadSeeker, error) {
	pin, err := l.Pin(ctx)
	if err != nil {
		return nil, err
	}
	defer pin.Release()
	if err := pin.Verify(); err != nil {
		return nil, l.lost(err)
	}
	return io.NewSectionReader(content{ctx, l}, 0, l.info.Size), nil
}

// content pins its layer for one read at a time, so that it needs no closing.
type content struct {
	ctx   context.Context
	layer *Layer
}

func (c content) ReadAt(dst []byte, offset int64) (int, error) {
	pin, err := c.layer.Pin(c.ctx)
	if err != nil {
		return 0, err
	}
	defer pin.Release()
	return pin.handle.ReadAt(dst, offset)
}

func (l *Layer) lost(cause error) error {
	return schemas.Errorf(schemas.CodeUnavailable, "layer %s was not yet uploaded and %w, so its WAL will be ingested again: %w", l.info.Name, ErrLost, cause)
}

// Pin is a layer's local file, which stays open and on the disk until Release.
type Pin struct {
	*resident
	layer *Layer
}

// Pin fetches the file if need be, once however many wait. What is pinned cannot be
// evicted, so pinning more than the disk budget passes it.
func (l *Layer) Pin(ctx context.Context) (Pin, error) {
	pin, f := Pin{layer: l}, l.file
	l.library.mu.Lock()
	if f.closed {
		l.library.unlock()
		return Pin{}, errClosed
	}
	f.pins++
	f.warm()
	if pin.resident = f.resident; f.resident == nil && f.load == nil {
		f.load = l.startLoad()
	}
	f.refile()
	pending := f.load
	l.library.unlock()
	if pin.resident != nil {
		return pin, nil
	}
	var err error
	select {
	case <-pending.done:
		pin.resident, err = pending.resident, pending.err
	case <-ctx.Done():
		err = schemas.Errorf(schemas.CodeUnavailable, "layer %s is still being fetched: %w", l.info.Name, ctx.Err())
	}
	if err != nil {
		pin.Release()
		return Pin{}, err
	}
	return pin, nil
}

// Release must be called exactly once.
func (p Pin) Release() {
	f := p.layer.file
	p.layer.library.locked(func() {
		f.pins--
		f.refile()
	})
	runtime.KeepAlive(p.layer)
}

// Discard deletes a file that a read failed on, so that the next Pin fetches it again.
// Of many readers, only the first does.
func (p Pin) Discard(cause error) {
	var first bool
	f := p.layer.file
	p.layer.library.locked(func() {
		if first = !f.unsent && f.resident == p.resident; first {
			f.erase()
		}
	})
	if first {
		slog.Warn("a local layer file cannot be read, and is fetched again", "error", cause)
	}
}
