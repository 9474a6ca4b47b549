package lazy

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"time"
)

// File is one lazily fetched file. It is safe for concurrent use.
type File struct {
	store  *Store
	id     uint64
	origin Segment

	// mu is held across every change to a missing block, in the local file and in
	// the fields below, so that a fetch, a write and a truncation never interleave.
	// It is never held while waiting for the pageserver.
	mu      sync.Mutex
	floor   int64  // The smallest size since X, in bytes.
	present bitmap // Blocks fetched or written; nil until the local file exists.
	missing int    // How many blocks start below the floor and are not present.
	clean   cleanBlocks

	local   *os.File // Open while there are handles.
	handles int
	removed bool // The local file goes with the last handle.

	flights []*flight     // Fetches under way. They do not overlap.
	changed chan struct{} // Closed to wake those who wait for flights; may be nil.
	ahead   readAhead
	fetched int  // Blocks brought in since the last attempt to fill the file.
	queued  bool // It is being filled, or waits to be.
}

// Info is what a file's attributes are made from.
type Info struct {
	Size     int64
	Modified time.Time
}

// Stat asks the local file, as writes to one that is handed over may bypass this package.
func (f *File) Stat() (Info, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var info fs.FileInfo
	var err error
	switch {
	case f.local != nil:
		info, err = f.local.Stat()
	case f.present == nil || f.removed:
		return Info{Size: f.floor, Modified: f.store.started}, nil
	default:
		info, err = f.store.folder.Stat(f.localName())
	}
	if err != nil {
		return Info{}, err
	}
	return Info{Size: info.Size(), Modified: info.ModTime()}, nil
}

// Whole reports whether nothing is left to fetch.
func (f *File) Whole() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.missing == 0
}

// Open returns a handle, which the caller must close.
func (f *File) Open() (*Handle, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.local == nil {
		if err := f.openLocal(); err != nil {
			return nil, err
		}
	}
	f.handles++
	return &Handle{file: f, local: f.local, fd: int(f.local.Fd())}, nil
}

// Remove discards the file once its last handle is closed.
func (f *File) Remove() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.removed = true
	if f.handles == 0 {
		f.removeLocal()
	}
}

func (f *File) openLocal() (err error) {
	if f.removed {
		return fs.ErrNotExist
	}
	if f.local, err = f.store.openLocal(f); err != nil || f.present != nil {
		return err
	}
	if err := f.local.Truncate(f.floor); err != nil {
		f.closeLocal()
		return err
	}
	f.present = newBitmap(f.origin.Blocks)
	f.clean.allocate(f.origin.Blocks)
	return nil
}

func (f *File) release() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.handles--; f.handles > 0 {
		return
	}
	f.closeLocal()
	if f.removed {
		f.removeLocal()
	}
}

func (f *File) closeLocal() {
	if f.local == nil {
		return
	}
	f.local.Close()
	f.local = nil
	f.store.forget(f)
	f.settle()
}

func (f *File) removeLocal() {
	f.disown(span{0, f.origin.Blocks})
	if f.present == nil || f.store.ctx.Err() != nil {
		return
	}
	if err := f.store.folder.Remove(f.localName()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		slog.Warn("A dropped file keeps its space until the endpoint stops", "error", err)
	}
}

func (f *File) isMissing(block int) bool {
	return offsetOf(block) < f.floor && !f.present.has(block)
}

func (f *File) firstMissing(s span) (block int, found bool) {
	if f.missing == 0 {
		return 0, false
	}
	for block := s.first; block < s.end; block++ {
		if f.isMissing(block) {
			return block, true
		}
	}
	return 0, false
}

func (f *File) markPresent(s span) {
	for block := s.first; block < s.end; block++ {
		if f.isMissing(block) {
			f.present.add(block)
			f.missing--
		}
	}
}

// lowerFloor gives up what the file held at X from size on.
func (f *File) lowerFloor(size int64) {
	for block := blocksFor(size); offsetOf(block) < f.floor; block++ {
		if f.isMissing(block) {
			f.missing--
		}
	}
	f.disown(span{blocksFor(size), f.origin.Blocks})
	f.floor = min(f.floor, size)
}
