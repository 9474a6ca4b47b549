package timeline

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

const (
	flushRetryPause = 500 * time.Millisecond
	// A key whose newest hotChanges versions in a layer are all changes gets an image
	// there too, so that reading a hot page never replays its whole history.
	hotChanges = 512
	// imageTimeout keeps a flush, and so ingest, from waiting on the object store for those images.
	imageTimeout = 5 * time.Second
	// A layer that is this much above twice its proper size is not flushed as one file.
	oversize = 4 << 20
)

// flushFrozen writes out frozen layers, oldest first. A layer that fails stays in
// memory, and holds back all later ones.
func (t *Timeline) flushFrozen() {
	for t.life.Err() == nil {
		var retry <-chan time.Time
		if frozen := t.view.Load().frozen; len(frozen) > 0 {
			if t.flushOldest(frozen[0]) {
				continue
			}
			retry = time.After(flushRetryPause)
		}
		select {
		case <-t.frozen:
		case <-retry:
		case <-t.life.Done():
		}
	}
}

func (t *Timeline) flushOldest(frozen frozenLayer) bool {
	files, err := t.writeFrozen(frozen)
	if err != nil {
		err = schemas.Errorf(schemas.CodeUnavailable, "cannot flush timeline %s: check the pageserver's disk: %w", t.ID, err)
		slog.Warn("a flush failed, and will be tried again", "error", err)
		t.update(func() { t.flushErr = err })
		return false
	}
	t.refile(nil, files, func(v *view) {
		v.frozen, v.consistent = slices.Clone(v.frozen[1:]), frozen.name.End-1
		t.flushErr = nil
	})
	t.release(frozen.Buffer)
	t.config.OnFlush()
	return true
}

func (t *Timeline) writeFrozen(frozen frozenLayer) ([]*shelf.Layer, error) {
	share := *t.config.Scope.stored.Load()
	if (frozen.Taken()-oversize)/2 > t.config.CheckpointDistance {
		return t.writeSlices(frozen, share)
	}
	draft, err := t.config.newDraft(share)
	if err != nil {
		return nil, err
	}
	defer draft.Close()
	if err := t.writeKeys(frozen, share, func(schemas.Key) (*layer.Writer, error) { return draft.Writer, nil }); err != nil {
		return nil, err
	}
	file, err := draft.Publish(frozen.name)
	if err != nil {
		return nil, err
	}
	metrics.FlushedBytes.Add(t.life, file.Info().Size)
	return []*shelf.Layer{file}, nil
}

// writeSlices cuts the layer of a huge record by key, so that the disk can cache it in parts.
func (t *Timeline) writeSlices(frozen frozenLayer, share kv.Share) (files []*shelf.Layer, err error) {
	out := &slicer{config: &t.config, share: share, name: frozen.name, done: func(l *shelf.Layer) { files = append(files, l) }}
	defer out.close()
	var last schemas.Key
	err = t.writeKeys(frozen, share, func(key schemas.Key) (*layer.Writer, error) {
		last = key
		return out.writerFor(t.life, key)
	})
	if err == nil {
		err = out.finish(t.life, last.Next())
	}
	if err != nil {
		return nil, errors.Join(err, t.config.Shelf.Remove(files))
	}
	return files, nil
}

func (t *Timeline) writeKeys(frozen frozenLayer, share kv.Share, writerFor func(schemas.Key) (*layer.Writer, error)) error {
	ctx, cancel := context.WithTimeout(t.life, imageTimeout)
	defer cancel()

	var image []byte
	return frozen.Each(frozen.name.End-1, func(key schemas.Key, versions []kv.Version) (err error) {
		if !t.config.Scope.has(share, key) {
			return nil
		}
		if isHot(versions) {
			// The image only saves time. Without it a reader meets the same error itself.
			if image, err = t.Get(ctx, image[:0], key, versions[0].LSN); err == nil {
				versions = slices.Insert(versions, 0, kv.Version{LSN: versions[0].LSN, Kind: kv.Image, Data: image})
			}
		}
		w, err := writerFor(key)
		if err != nil {
			return err
		}
		return addAll(w, key, versions)
	})
}

func isHot(newestFirst []kv.Version) bool {
	return len(newestFirst) >= hotChanges && !slices.ContainsFunc(newestFirst[:hotChanges], func(v kv.Version) bool { return v.Kind != kv.Delta })
}

func addAll(w *layer.Writer, key schemas.Key, versions []kv.Version) error {
	for _, v := range versions {
		if err := w.Add(key, v); err != nil {
			return err
		}
	}
	return nil
}
