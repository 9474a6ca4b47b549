package lazy

import (
	"errors"
	"log/slog"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// groupBlocks is the aligned run of blocks that is evicted as one.
	groupBlocks = batchBlocks
	// shedBlocks is how much is evicted when the disk fills up before the budget does.
	shedBlocks = 8192
)

// cache keeps a store's clean blocks, those fetched and never written, within a budget.
// A clock's hand goes round their groups, and spares once each that was read meanwhile.
type cache struct {
	budget atomic.Int64 // All three are in blocks.
	clean  atomic.Int64
	kept   atomic.Int64 // Those of clean that are in files handed over, and so must stay.

	mu    sync.Mutex // Taken after a File's.
	clock []group    // The hand is at the front.
}

type group struct {
	file  *File
	index int
}

// cleanBlocks is a file's part of the cache, and is guarded by the file's lock.
type cleanBlocks struct {
	blocks        bitmap
	count         int
	listed, fresh bitmap // Of groups: those on the clock, and those read since the hand passed.
	inUse         []span // Being read or written, and so not to be evicted.
	handedOver    bool
}

func (c *cleanBlocks) allocate(blocks int) {
	groups := blocks/groupBlocks + 1
	c.blocks, c.listed, c.fresh = newBitmap(blocks), newBitmap(groups), newBitmap(groups)
}

// SetBudget bounds the bytes of clean blocks. Zero means no bound.
func (s *Store) SetBudget(bytes int64) {
	if bytes == 0 {
		bytes = math.MaxInt64
	}
	s.cache.budget.Store(bytes / offsetOf(1))
}

// canKeep reports whether so many more blocks may become unevictable. Such get half of
// the budget, so that the other files still have room.
func (c *cache) canKeep(blocks int) bool {
	return blocks == 0 || c.kept.Load()+int64(blocks) <= c.budget.Load()/2
}

// HandOver reports whether the local file may from now on be read and written by anyone.
// It must be whole, and its clean blocks must fit: nothing can be evicted from a file
// whose writes go unseen. Once true, it stays true.
func (f *File) HandOver() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	c := &f.store.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if !f.clean.handedOver && f.missing == 0 && c.canKeep(f.clean.count) {
		f.clean.handedOver = true
		c.kept.Add(int64(f.clean.count))
	}
	return f.clean.handedOver
}

// trim evicts down to the budget. The caller holds no file's lock.
func (c *cache) trim() { c.evictDownTo(c.budget.Load()) }

// shed makes room if err says that the disk is full, and reports whether it did.
func (c *cache) shed(err error) bool {
	if !errors.Is(err, unix.ENOSPC) && !errors.Is(err, unix.EDQUOT) {
		return false
	}
	before := c.clean.Load()
	c.evictDownTo(before - shedBlocks)
	return c.clean.Load() < before
}

// evictDownTo gives up after two rounds: what is left then is in use.
func (c *cache) evictDownTo(blocks int64) {
	for steps, most := 0, 0; c.clean.Load() > blocks; steps++ {
		c.mu.Lock()
		if steps == 0 {
			most = 2 * len(c.clock)
		}
		if steps == most || len(c.clock) == 0 {
			c.mu.Unlock()
			return
		}
		next := c.clock[0]
		c.clock = c.clock[1:]
		c.mu.Unlock()
		next.file.visit(next.index)
	}
}

func (c *cache) list(g group) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clock = append(c.clock, g)
}

// visit evicts a group's clean blocks, or else puts it back on the clock.
func (f *File) visit(index int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := span{index * groupBlocks, min((index+1)*groupBlocks, f.origin.Blocks)}
	inUse := slices.ContainsFunc(f.clean.inUse, func(use span) bool { return use.first < s.end && s.first < use.end })
	switch {
	case f.clean.handedOver || f.clean.count == 0 || f.store.ctx.Err() != nil:
		f.clean.listed.remove(index)
	case inUse || f.clean.fresh.has(index):
		f.clean.fresh.remove(index)
		f.store.cache.list(group{f, index})
	default:
		f.clean.listed.remove(index)
		if err := f.evict(s); err != nil {
			f.store.cannotEvict.Do(func() { slog.Warn("Fetched blocks cannot be evicted, and stay until the endpoint stops", "error", err) })
		}
	}
}

// The methods of File below are called with its lock held.

func (f *File) evict(s span) (err error) {
	local := f.local
	if local == nil {
		if local, err = f.store.folder.OpenFile(f.localName(), os.O_WRONLY, 0); err != nil {
			return err
		}
		defer local.Close()
	}
	s.runs(groupBlocks, f.clean.blocks.has, func(run span) {
		// It is missing even if this fails, since a hole may have been made in part.
		f.disown(run)
		for block := run.first; block < run.end; block++ {
			f.present.remove(block)
		}
		f.missing += run.len()
		err = errors.Join(err, unix.Fallocate(int(local.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offsetOf(run.first), offsetOf(run.len())))
	})
	return err
}

// adopt notes that the blocks of s, which were missing, have just been fetched.
func (f *File) adopt(s span) {
	for block := s.first; block < s.end; block++ {
		f.clean.blocks.add(block)
		if index := block / groupBlocks; !f.clean.listed.has(index) {
			f.clean.listed.add(index)
			f.store.cache.list(group{f, index})
		}
	}
	f.clean.count += s.len()
	f.store.cache.clean.Add(int64(s.len()))
}

// disown notes that the blocks of s are not clean, or are gone.
func (f *File) disown(s span) {
	var count int64
	for block := s.first; block < min(s.end, f.origin.Blocks) && f.clean.count > 0; block++ {
		if f.clean.blocks.has(block) {
			f.clean.blocks.remove(block)
			f.clean.count--
			count++
		}
	}
	if f.store.cache.clean.Add(-count); f.clean.handedOver {
		f.store.cache.kept.Add(-count)
	}
}

// use keeps the blocks of s from being evicted, until unuse.
func (f *File) use(s span) {
	f.clean.inUse = append(f.clean.inUse, s)
	for block := s.first; block < min(s.end, f.origin.Blocks); block++ {
		if f.clean.blocks.has(block) {
			f.clean.fresh.add(block / groupBlocks)
		}
	}
}

func (f *File) unuse(s span) {
	at := slices.Index(f.clean.inUse, s)
	f.clean.inUse = slices.Delete(f.clean.inUse, at, at+1)
}
