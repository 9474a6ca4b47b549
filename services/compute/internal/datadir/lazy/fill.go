package lazy

import (
	"io/fs"
	"log/slog"

	"golang.org/x/sys/unix"
)

const (
	// fillRatio bounds the waste: a file is filled only once its readers have
	// brought in one block for this many that are missing. So the first read fills
	// a small file, and a few lookups leave a large one alone.
	fillRatio = 16
	// fillWorkers is how many files are filled at once, each a batch at a time.
	fillWorkers = 2
	// fillQueueLength bounds the files that wait. One that finds the queue full is
	// considered again at its next fetch.
	fillQueueLength = 1024
	// fillHeadroom is how many times over the free space must hold what is missing.
	// Space is better spent on writes, which cannot be fetched again.
	fillHeadroom = 4
)

// StartFilling has the store make small and hot files whole in the background.
func (s *Store) StartFilling() {
	if s.filling.Swap(true) {
		return
	}
	for range fillWorkers {
		s.tasks.Go(s.fillQueued)
	}
}

func (s *Store) fillQueued() {
	for {
		select {
		case <-s.ctx.Done():
			return
		case f := <-s.fillQueue:
			if err := f.fill(); err != nil {
				slog.Debug("A file was not made whole", "relation", f.origin.Rel, "error", err)
			}
			// After a failure, the readers must earn the next attempt anew.
			f.mu.Lock()
			f.queued, f.fetched = false, 0
			f.mu.Unlock()
		}
	}
}

// considerFilling is called with the lock held.
func (f *File) considerFilling() {
	if f.queued || f.missing == 0 || f.missing > f.fetched*fillRatio || !f.store.filling.Load() || !f.store.cache.canKeep(f.clean.count+f.missing) {
		return
	}
	select {
	case f.store.fillQueue <- f:
		f.queued = true
	default:
	}
}

func (f *File) fill() error {
	h, err := f.Open()
	if err != nil {
		return err
	}
	defer h.Close()
	for first := 0; first < f.origin.Blocks; first += batchBlocks {
		if err := f.fillBatch(span{first, first + batchBlocks}); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) fillBatch(s span) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, found := f.firstMissing(s); !found {
		return nil
	}
	if f.removed || f.local == nil {
		return fs.ErrNotExist
	}
	var disk unix.Statfs_t
	if err := unix.Fstatfs(int(f.local.Fd()), &disk); err != nil {
		return err
	}
	if int64(disk.Bavail)*disk.Bsize < fillHeadroom*offsetOf(f.missing) {
		return unix.ENOSPC
	}
	f.use(s)
	defer f.unuse(s)
	return f.await(f.store.ctx, s)
}
