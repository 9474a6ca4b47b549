package shelf

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
)

const downloadTimeout = 5 * time.Minute

// download is shared by all who wait for a layer, and outlives any that gives up.
type download struct {
	cancel   context.CancelFunc
	done     chan struct{}
	resident *resident
	err      error
}

func (l *Layer) startDownload(key string) *download {
	ctx, cancel := context.WithTimeout(context.Background(), downloadTimeout)
	d := &download{cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(d.done)
		defer cancel()
		d.resident, d.err = l.fetch(ctx, key)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.download = nil
		l.resident.Store(d.resident)
	}()
	return d
}

func (l *Layer) fetch(ctx context.Context, key string) (*resident, error) {
	select {
	case l.shelf.library.downloads <- struct{}{}:
		defer func() { <-l.shelf.library.downloads }()
	case <-ctx.Done():
		return nil, schemas.Errorf(schemas.CodeUnavailable, "cannot fetch %s: %w", key, ctx.Err())
	}
	part := l.path + partSuffix
	defer os.Remove(part)
	if err := l.copyObject(ctx, key, part); schemas.CodeOf(err) == schemas.CodeNotFound {
		return nil, schemas.Errorf(schemas.CodeNotFound, "layer object %s is missing: if this pageserver still holds the partition, restore it from a backup of the store", key)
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

// copyObject needs no fsync: what a crash damages fails its checksum, and is fetched again.
func (l *Layer) copyObject(ctx context.Context, key, path string) error {
	body, err := l.shelf.library.store.Get(ctx, key)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := os.MkdirAll(l.shelf.dir, dirMode); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, io.LimitReader(body, l.info.Size))
	return errors.Join(err, file.Close())
}

// install gives a downloaded file its name, if all of it is sound.
func (l *Layer) install(part string) (*resident, error) {
	r, err := l.openFile(part)
	if err != nil {
		return nil, err
	}
	if err = r.Verify(); err == nil {
		err = os.Rename(part, l.path)
	}
	if err != nil {
		return nil, errors.Join(err, r.handle.Close())
	}
	return r, nil
}
