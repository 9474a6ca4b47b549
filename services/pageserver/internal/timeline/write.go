package timeline

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/rest"
)

// A large open layer is flushed once writes pause, so that a branch or a move that
// follows a load does not wait for it.
const (
	idleAfter = 250 * time.Millisecond
	idleSize  = 4 << 20
)

// Writer returns the timeline as ingest sees it. Put only within Apply.
func (t *Timeline) Writer() kv.Writer { return writer{t} }

// writer's reads wait out the object store, because ingest cannot resume within a record.
type writer struct{ t *Timeline }

func (w writer) Get(ctx context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	return w.GetRun(ctx, dst, key, 1, lsn)
}

func (w writer) GetRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) (value []byte, err error) {
	err = rest.Retry(ctx, func() (err error) {
		value, err = w.t.GetRun(ctx, dst, first, count, lsn)
		return err
	})
	return value, err
}

func (w writer) Put(key schemas.Key, version kv.Version) error {
	t := w.t
	if version.LSN < t.lastPut || version.LSN <= t.LastRecord() {
		return schemas.Errorf(schemas.CodeBroken, "a version at %s comes too late: the timeline has reached %s", version.LSN, max(t.lastPut, t.LastRecord()))
	}
	t.lastPut = version.LSN
	t.view.Load().open.Put(key, version)
	return nil
}

// Apply waits for room in the memory budget, and runs put, which returns the end of
// the last record that it wholly put. Readers then see all records up to there. If put
// fails, the timeline stops: what it put of a later record is never read or flushed.
func (t *Timeline) Apply(ctx context.Context, put func() (schemas.LSN, error)) error {
	if err := t.config.Budget.admit(ctx); err != nil {
		return err
	}
	if err := t.lock(ctx); err != nil {
		return err
	}
	defer t.unlock()
	if err := t.Err(); err != nil {
		return err
	}
	end, err := guard(put)
	if err == nil && t.lastPut > max(end, t.LastRecord()) {
		err = fmt.Errorf("the record at %s was put only in part", t.lastPut)
	}
	if end > t.LastRecord() {
		t.update(func() { t.lastRecord.Store(uint64(end)) })
	}
	v := t.view.Load()
	t.account.setOpen(v.open.Size())
	switch full := t.config.CheckpointDistance; {
	case err != nil:
		return t.stop(ctx, err)
	case v.open.Size() >= full || int64(t.LastRecord()+1-v.openStart) >= full:
		t.freeze()
	case v.open.Size() >= idleSize:
		t.idle.Reset(idleAfter)
	}
	return nil
}

func guard(put func() (schemas.LSN, error)) (end schemas.LSN, err error) {
	defer func() {
		if fault := recover(); fault != nil { // One tenant's WAL must not end the process.
			err = fmt.Errorf("panic: %v", fault)
		}
	}()
	return put()
}

func (t *Timeline) stop(ctx context.Context, cause error) error {
	err := t.unloaded()
	if ctx.Err() == nil {
		err = schemas.Errorf(schemas.CodeBroken, "timeline %s cannot ingest the WAL after %s, though it can be read and branched up to there: %w", t.ID, t.LastRecord(), cause)
	}
	t.update(func() { t.stopped = err })
	t.freeze()
	t.updateView(func(v *view) { v.open = layer.NewMemory() }) // It held no whole record.
	t.account.setOpen(0)
	return err
}

// Flush returns once the files hold every record up to lsn, which has been ingested.
func (t *Timeline) Flush(ctx context.Context, lsn schemas.LSN) error {
	if lsn >= t.view.Load().openStart {
		if err := t.lockAndFreeze(ctx); err != nil {
			return err
		}
	}
	return t.await(ctx, func() (bool, error) { return t.view.Load().consistent >= lsn, t.flushErr })
}

func (t *Timeline) freezeOnDemand() {
	for {
		select {
		case <-t.account.pressed:
		case <-t.idle.C:
			if t.account.openSize() < idleSize {
				continue
			}
		case <-t.life.Done():
			return
		}
		if t.lockAndFreeze(t.life) != nil {
			return
		}
	}
}

func (t *Timeline) lockAndFreeze(ctx context.Context) error {
	if err := t.lock(ctx); err != nil {
		return err
	}
	defer t.unlock()
	t.freeze()
	return nil
}

// freeze hands the open layer to the flusher. The caller holds the writing lock.
func (t *Timeline) freeze() {
	end := t.LastRecord() + 1
	if end == t.view.Load().openStart {
		return
	}
	t.account.freeze()
	t.updateView(func(v *view) {
		name := layer.Name{Keys: layer.AllKeys(), Start: v.openStart, End: end}
		v.frozen = append(slices.Clone(v.frozen), frozenLayer{v.open, name})
		v.open, v.openStart = layer.NewMemory(), end
	})
	signal(t.frozen)
}

func (t *Timeline) lock(ctx context.Context) error {
	select {
	case t.writing <- struct{}{}:
		return nil
	case <-ctx.Done():
		return schemas.Errorf(schemas.CodeUnavailable, "timeline %s is busy: %w", t.ID, ctx.Err())
	}
}

func (t *Timeline) unlock() { <-t.writing }
