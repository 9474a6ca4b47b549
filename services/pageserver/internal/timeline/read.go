package timeline

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
)

// Get implements kv.Reader.
func (t *Timeline) Get(ctx context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	return t.GetRun(ctx, dst, key, 1, lsn)
}

// GetRun implements kv.Reader. It visits each layer once for many keys.
func (t *Timeline) GetRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) ([]byte, error) {
	scope := t.config.Scope
	share := scope.Share()
	if err := scope.check(share, first, count); err != nil {
		return dst, err
	}
	values, err := t.read(ctx, dst, first, count, lsn, t.retains)
	// A key is refused before any of its versions is passed over or dropped.
	if now := scope.Share(); now != share {
		if err := scope.check(now, first, count); err != nil {
			return dst, err
		}
	}
	return values, err
}

// admission says whether a view answers for an LSN.
type admission func(*view, schemas.LSN) error

func (t *Timeline) read(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN, admit admission) (_ []byte, err error) {
	for done := 0; done < count && err == nil; {
		n := min(count-done, layer.MaxRun)
		q := layer.NewQuery(first.WithBlock(first.Block()+schemas.BlockNumber(done)), n, lsn)
		var sound bool
		if sound, err = t.gather(ctx, q, admit); sound {
			for i := 0; i < n && err == nil; i++ {
				dst, err = t.rebuild(dst, q.Key(i), q.Take(i), lsn)
			}
			done += n
		} else if err == nil {
			err = ctx.Err()
		}
		q.Release()
	}
	return dst, err
}

// gather goes through the timeline and its ancestors. It is not sound, and must be done
// again, if garbage was dropped meanwhile: an ancestor may have counted on images, or on
// a cutoff, that the views before it did not have yet. The same goes if a layer that has
// been replaced is gone from the object store.
func (t *Timeline) gather(ctx context.Context, q *layer.Query, admit admission) (sound bool, err error) {
	collections, v := t.collections.Load(), t.view.Load()
	if t.parent != nil && t.life.Err() != nil {
		return false, t.unloaded() // Its parent keeps nothing for it.
	}
	if err := admit(v, q.LSN); err != nil {
		return false, err
	}
	metrics.Reads.Add(ctx, 1)
	for line := t; ; {
		if err := v.collect(ctx, q); schemas.CodeOf(err) == schemas.CodeNotFound && line.view.Load().files != v.files {
			return false, nil
		} else if err != nil {
			return false, err
		}
		if _, more := q.Needed(); !more || line.parent == nil {
			return true, nil
		}
		q.LSN, line = min(q.LSN, line.Origin.Start), line.parent
		if v = line.view.Load(); t.collections.Load() != collections {
			return false, nil
		}
	}
}

// collect gives q what one timeline's own layers hold.
func (v *view) collect(ctx context.Context, q *layer.Query) error {
	if q.LSN >= v.openStart {
		if err := v.open.Gather(q); err != nil {
			return err
		}
	}
	for _, frozen := range slices.Backward(v.frozen) {
		if q.LSN >= frozen.name.Start {
			if err := frozen.Gather(q); err != nil {
				return err
			}
		}
	}
	for search := v.files.Search(q.LSN); ; {
		keys, more := q.Needed()
		if !more {
			return nil
		}
		file, found := search.Next(keys)
		if !found {
			return nil
		}
		if info := file.Info(); !info.Extents.Overlaps(keys) {
			q.Skip(&info.Name)
			continue
		}
		metrics.LayerVisits.Add(ctx, 1)
		if err := file.Collect(ctx, q); err != nil {
			return err
		}
	}
}

func (t *Timeline) rebuild(dst []byte, key schemas.Key, versions []kv.Version, lsn schemas.LSN) (value []byte, err error) {
	switch {
	case len(versions) == 0:
		return dst, &notFound{key, lsn}
	case versions[0].Kind == kv.Delta:
		return dst, schemas.Errorf(schemas.CodeBroken, "key %s of timeline %s has a change at %s, and nothing before it to change", key, t.ID, versions[0].LSN)
	}
	defer func() {
		if fault := recover(); fault != nil { // One tenant's page must not end the process.
			err = fmt.Errorf("panic: %v", fault)
		}
		if err != nil {
			value, err = dst, schemas.Errorf(schemas.CodeBroken, "cannot rebuild key %s of timeline %s at %s: %w", key, t.ID, lsn, err)
		}
	}()
	return t.config.Rebuild(dst, key, versions)
}

// notFound is kv.ErrNotFound. Ingest meets it often, so its text is made only if asked for.
type notFound struct {
	key schemas.Key
	lsn schemas.LSN
}

func (e *notFound) Error() string { return fmt.Sprintf("%s: %s at %s", kv.ErrNotFound, e.key, e.lsn) }
func (e *notFound) Unwrap() error { return errNotFound }

var errNotFound = schemas.Errorf(schemas.CodeNotFound, "%w", kv.ErrNotFound)
