package timeline

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Get implements kv.Reader.
func (t *Timeline) Get(ctx context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	return t.getRun(ctx, dst, key, 1, lsn)
}

// GetRun implements kv.Reader. It visits each layer once for many keys.
func (t *Timeline) GetRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) (_ []byte, err error) {
	for done := 0; done < count && err == nil; done += layer.MaxRun {
		dst, err = t.getRun(ctx, dst, first.WithBlock(first.Block()+schemas.BlockNumber(done)), min(count-done, layer.MaxRun), lsn)
	}
	return dst, err
}

func (t *Timeline) getRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) (_ []byte, err error) {
	q := layer.NewQuery(first, count, lsn)
	defer q.Release()
	for line := t; line != nil; line = line.parent {
		if err := line.collect(ctx, q); err != nil {
			return dst, err
		}
		if _, more := q.Needed(); !more {
			break
		}
		q.LSN = min(q.LSN, line.Origin.Start)
	}
	for i := 0; i < count && err == nil; i++ {
		dst, err = t.rebuild(dst, q.Key(i), q.Take(i), lsn)
	}
	return dst, err
}

// collect gives q what this timeline's own layers hold.
func (t *Timeline) collect(ctx context.Context, q *layer.Query) error {
	v := t.view.Load()
	if q.LSN >= v.openStart {
		v.open.Collect(q)
	}
	for _, frozen := range slices.Backward(v.frozen) {
		if q.LSN >= frozen.name.Start {
			frozen.Collect(q)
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
