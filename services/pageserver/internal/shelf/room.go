package shelf

import (
	"context"
	"errors"
	"os"
	"runtime"
	"syscall"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
)

const (
	// pinPatience is how long a download waits for readers to let go of other files.
	// Then it passes the budget, since its own caller may be the one that holds them.
	pinPatience = 100 * time.Millisecond
	// shedBytes is how much is evicted when the disk fills up before the budget does.
	shedBytes = 64 << 20

	firstSweepPause = 100 * time.Millisecond
	lastSweepPause  = time.Minute
)

// charge counts bytes against the budget. The caller holds the lock.
func (l *Library) charge(bytes int64) {
	l.used += bytes
	metrics.DiskBytes.Add(context.Background(), bytes)
	if bytes < 0 {
		l.wake()
	}
}

// owe counts bytes that await an upload. The caller holds the lock.
func (s *Shelf) owe(bytes int64) {
	s.unsent += bytes
	s.library.unsent += bytes
	if bytes < 0 {
		s.library.wake()
	}
}

// evictDownTo reports whether it got there. The caller holds the lock.
func (l *Library) evictDownTo(bytes int64) bool {
	for l.used > bytes && l.cold.Len() > 0 {
		f := l.cold.Front().Value.(*file)
		metrics.EvictedBytes.Add(context.Background(), f.size)
		f.erase()
	}
	return l.used <= bytes
}

// reserve promises a download its bytes. Only one at a time may pass the budget.
func (l *Library) reserve(ctx context.Context, bytes int64) error {
	patience, overdue := time.After(pinPatience), bytes > l.disk.Budget
	for {
		l.mu.Lock()
		if l.evictDownTo(l.disk.Budget-bytes) || overdue && l.fetching == 0 {
			l.fetching++
			l.charge(bytes)
			l.unlock()
			return nil
		}
		changed := l.nextChange()
		l.unlock()
		select {
		case <-changed:
		case <-patience:
			overdue = true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

var errCrowded = schemas.Errorf(schemas.CodeUnavailable, "layers that await their upload fill the disk budget: check the object store and the controller")

// crowded reports whether the shelf must be given no more layers. Those that await their
// upload cannot be evicted, so they get half of the budget, and reads the rest. A shelf
// that owes nothing may go a little further: another's trouble must not stop it.
// The caller holds the lock.
func (s *Shelf) crowded() bool {
	unsent, quarter := s.library.unsent, s.library.disk.Budget/4
	return unsent > 3*quarter || unsent > 2*quarter && s.unsent > 0
}

// Crowded returns an error while AwaitUploads would wait.
func (s *Shelf) Crowded() error {
	s.library.mu.Lock()
	defer s.library.unlock()
	if s.crowded() {
		return errCrowded
	}
	return nil
}

// AwaitUploads returns once the shelf may be given more layers.
func (s *Shelf) AwaitUploads(ctx context.Context) error {
	l := s.library
	for {
		l.mu.Lock()
		if !s.crowded() {
			l.unlock()
			return nil
		}
		changed := l.nextChange()
		l.unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return errCrowded
		}
	}
}

// Room returns how many bytes of layers the shelf can hold without evicting its own.
func (s *Shelf) Room() int64 {
	s.library.mu.Lock()
	defer s.library.unlock()
	return s.library.disk.Budget - (s.library.unsent - s.unsent)
}

// explain names a full disk, and evicts so that the next attempt may find room.
func (l *Library) explain(err error) error {
	if !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
		return err
	}
	l.locked(func() { l.evictDownTo(l.used - shedBytes) })
	return schemas.Errorf(schemas.CodeUnavailable, "the pageserver's disk is full: free some space, or lower --disk-budget: %w", err)
}

// output writes a file on the library's disk.
type output struct {
	library *Library
	handle  *os.File
	grow    func(bytes int64) // If set, it is called under the lock before each write.
}

func (o output) Write(data []byte) (int, error) {
	if o.grow != nil {
		o.library.locked(func() { o.grow(int64(len(data))) })
	}
	n, err := o.library.disk.Write(o.handle, data)
	return n, o.library.explain(err)
}

// linger has release called, under the lock, once nothing can reach holder. Readers
// take no lock on a timeline's layers, so only the garbage collector knows when the
// last has left. The caller holds the lock.
func linger[T any](l *Library, holder *T, release func()) {
	l.lingering++
	runtime.AddCleanup(holder, func(release func()) {
		l.locked(func() {
			l.lingering--
			release()
		})
	}, release)
}

// sweepSoon has the garbage collector run, ever more rarely, while files linger: a
// quiet process would not by itself. The caller holds the lock.
func (l *Library) sweepSoon() {
	if l.sweeper == nil {
		l.sweeper = time.AfterFunc(firstSweepPause, l.sweep)
	} else if l.sweepPause > firstSweepPause {
		l.sweeper.Reset(firstSweepPause)
	}
	l.sweepPause = firstSweepPause
}

func (l *Library) sweep() {
	var due bool
	l.locked(func() {
		if due = l.lingering > 0; !due {
			l.sweeper = nil
		} else if l.sweeper != nil {
			l.sweepPause = min(2*l.sweepPause, lastSweepPause)
			l.sweeper.Reset(l.sweepPause)
		}
	})
	if due {
		runtime.GC()
	}
}
