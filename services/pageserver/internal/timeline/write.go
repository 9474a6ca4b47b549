package timeline

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/rest"
)

const (
	// A large open layer is flushed once writes pause, so that a branch or a move that
	// follows a load does not wait for it.
	idleAfter = 250 * time.Millisecond
	idleSize  = 4 << 20
	// A small one is flushed after a longer pause, and any at a certain age, so that
	// its WAL reaches the object store and the safekeepers can let go of it.
	quietAfter = time.Minute
	maxOpenAge = 10 * time.Minute

	// maxBacklog is how many L0 layers may await a merge before ingest waits too.
	maxBacklog = 4 * MergeAt
	// maxFrozen is the same for a flush. A flush never waits for the disk budget, so
	// this bounds how far flushes can pass it.
	maxFrozen = 2
)

// Writer returns the timeline as ingest sees it. Put only within Apply.
func (t *Timeline) Writer() kv.Writer { return writer{t} }

// writer's reads wait out the object store, because ingest cannot resume within a record.
type writer struct{ t *Timeline }

func (w writer) Get(ctx context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	return w.GetRun(ctx, dst, key, 1, lsn)
}

func (w writer) GetRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) (value []byte, err error) {
	scope := w.t.config.Scope // A key that is no longer served stays whole until this Apply ends.
	if err := scope.check(*scope.stored.Load(), first, count); err != nil {
		return dst, err
	}
	err = rest.Retry(ctx, func() (err error) {
		value, err = w.t.read(ctx, dst, first, count, lsn, w.t.retains)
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
	open := t.view.Load().open
	open.Put(key, version)
	return t.grown(open)
}

// Apply waits for room in the budgets, and runs put, which returns the end of
// the last record that it wholly put. Readers then see all records up to there. If put
// fails, the timeline stops: what it put of a later record is never read or flushed.
func (t *Timeline) Apply(ctx context.Context, put func() (schemas.LSN, error)) error {
	if err := t.admit(ctx); err != nil {
		return err
	}
	if err := t.lock(ctx); err != nil {
		return err
	}
	defer t.unlock()
	if err := t.Err(); err != nil {
		return err
	}
	t.account.applying = ctx
	end, err := guard(put)
	if err == nil && t.lastPut > max(end, t.LastRecord()) {
		err = fmt.Errorf("the record at %s was put only in part", t.lastPut)
	}
	if end > t.LastRecord() {
		t.update(func() { t.lastRecord.Store(uint64(end)) })
	}
	v := t.view.Load()
	t.account.setOpen(v.open.Size())
	switch full := t.config.distance(); {
	case err != nil:
		return t.stop(ctx, err)
	case v.open.Spilled() || v.open.Size() >= full || int64(t.LastRecord()+1-v.openStart) >= full:
		t.freeze()
	case t.LastRecord() >= v.openStart:
		t.idle.Reset(t.patience(v.open.Size()))
	}
	return nil
}

// admit is where back-pressure starts: ingest waits while compaction, uploads or flushes
// are behind, and an endpoint slows its writers while ingest is.
func (t *Timeline) admit(ctx context.Context) error {
	if !t.keepsUp() {
		if err := t.await(ctx, func() (bool, error) { return t.keepsUp(), nil }); err != nil {
			return err
		}
	}
	if err := t.config.Shelf.AwaitUploads(ctx); err != nil {
		return err
	}
	return t.config.Budget.admit(ctx)
}

func (t *Timeline) keepsUp() bool {
	return len(t.view.Load().frozen) < maxFrozen && t.Backlog() < maxBacklog
}

// patience returns how long the open layer may now wait for more WAL.
func (t *Timeline) patience(size int64) time.Duration {
	if t.account.oldest.IsZero() {
		t.account.oldest = time.Now()
	}
	pause := quietAfter
	if size >= idleSize {
		pause = idleAfter
	}
	return min(pause, maxOpenAge-time.Since(t.account.oldest))
}

// Stalled returns why ingest is held up, if it is. It goes on by itself once it can.
func (t *Timeline) Stalled() error {
	if backlog := t.Backlog(); backlog >= maxBacklog {
		return schemas.Errorf(schemas.CodeUnavailable, "%d layers await compaction: if that lasts, see the pageserver's log", backlog)
	}
	crowded := t.config.Shelf.Crowded()
	t.mu.Lock()
	err := t.flushErr
	t.mu.Unlock()
	t.config.Budget.mu.Lock()
	defer t.config.Budget.mu.Unlock()
	return cmp.Or(err, t.account.stalled, crowded)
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
	t.updateView(func(v *view) { v.open = layer.NewBuffer() }) // It held no whole record.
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
		v.open, v.openStart = layer.NewBuffer(), end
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
