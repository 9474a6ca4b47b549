package lazy

import (
	"context"
	"slices"
	"sync"

	"github.com/pgvarve/varve/schemas"
)

// batchBlocks is the most that one fetch asks for.
const batchBlocks = 32

type batch [batchBlocks * schemas.PageSize]byte

var batches = sync.Pool{New: func() any { return new(batch) }}

// flight is a fetch under way. It belongs to the file, not to the reader that
// started it, so a reader can leave and others can join.
type flight struct {
	span
	cancel context.CancelFunc
	err    error // Guarded by the file's lock.
}

// The methods of File below, but for fly, are called with its lock held.

// await returns once no block of need is missing. It unlocks while it waits.
func (f *File) await(ctx context.Context, need span) error {
	var awaited *flight
	singly := false
	for {
		block, found := f.firstMissing(need)
		if !found {
			return nil
		}
		if f.store.ctx.Err() != nil {
			return errClosed
		}
		if awaited != nil && awaited.err != nil && awaited.has(block) {
			if awaited.len() == 1 {
				return awaited.err
			}
			// The pageserver may have seen a truncation that took only the batch's
			// other blocks. Nothing but a failure of this very block is final.
			singly = true
		}
		if singly {
			f.launch(span{block, block + 1})
		} else {
			f.launch(need)
		}
		awaited = f.flightOver(block)
		if err := f.waitForChange(ctx); err != nil {
			return err
		}
	}
}

func (f *File) waitForChange(ctx context.Context) error {
	if f.changed == nil {
		f.changed = make(chan struct{})
	}
	changed := f.changed
	f.mu.Unlock()
	defer f.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-f.store.ctx.Done():
		return errClosed
	case <-ctx.Done():
		return ErrInterrupted
	}
}

func (f *File) flightOver(block int) *flight {
	for _, fl := range f.flights {
		if fl.has(block) {
			return fl
		}
	}
	return nil
}

// launch starts fetching the blocks of s that are missing and not yet on their way.
func (f *File) launch(s span) {
	if f.local == nil {
		return
	}
	wanted := func(block int) bool { return f.isMissing(block) && f.flightOver(block) == nil }
	s.runs(batchBlocks, wanted, func(run span) {
		ctx, cancel := context.WithCancel(f.store.ctx)
		fl := &flight{span: run, cancel: cancel}
		f.flights = append(f.flights, fl)
		f.store.tasks.Go(func() { f.fly(ctx, fl) })
	})
}

func (f *File) fly(ctx context.Context, fl *flight) {
	defer fl.cancel()
	pages, err := f.store.fetchBatch(ctx, f.origin.Rel, f.origin.First+schemas.BlockNumber(fl.first), fl.len())
	if err == nil {
		defer batches.Put(pages)
		defer f.store.cache.trim()
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil {
		err = f.withRoom(func() error { return f.install(fl.span, pages) })
	}
	fl.err = err
	f.flights = slices.DeleteFunc(f.flights, func(other *flight) bool { return other == fl })
	f.settle()
	f.considerFilling()
}

func (s *Store) fetchBatch(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, count int) (*batch, error) {
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	pages := batches.Get().(*batch)
	if err := s.fetch(ctx, rel, first, pages[:offsetOf(count)]); err != nil {
		// The buffer is not reused: a cancelled Fetch may have a late reply under way.
		return nil, schemas.Errorf(schemas.CodeOf(err), "fetch %d blocks of relation %s from block %d: %w", count, rel, first, err)
	}
	return pages, nil
}

// install stores those of the fetched blocks that are missing now. The others were
// written or cut off meanwhile, and the pageserver's version of them is stale.
func (f *File) install(fetched span, pages *batch) (err error) {
	if f.local == nil {
		return nil
	}
	base := offsetOf(fetched.first)
	fetched.runs(batchBlocks, f.isMissing, func(run span) {
		from, to := offsetOf(run.first), min(offsetOf(run.end), f.floor)
		if _, failure := f.local.WriteAt(pages[from-base:to-base], from); failure != nil {
			err = failure
			return
		}
		f.markPresent(run)
		f.adopt(run)
		f.fetched += run.len()
	})
	return err
}

// withRoom calls write once more if the disk was full, and evicting made room. It
// unlocks in between.
func (f *File) withRoom(write func() error) error {
	err := write()
	if err == nil {
		return nil
	}
	f.mu.Unlock()
	again := f.store.cache.shed(err)
	f.mu.Lock()
	if again {
		return write()
	}
	return err
}

// settle follows every change: it drops the flights that have nothing left to
// bring, and has the waiters look again.
func (f *File) settle() {
	f.flights = slices.DeleteFunc(f.flights, func(fl *flight) bool {
		if _, useful := f.firstMissing(fl.span); useful && f.local != nil {
			return false
		}
		fl.cancel()
		return true
	})
	if f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
}
