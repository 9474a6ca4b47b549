package shelf

import (
	"container/list"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// file is a layer's place on the disk. The library's lock guards it, and the caller
// of each of its methods holds that.
type file struct {
	shelf *Shelf
	name  string

	size     int64     // What it counts for in the budget; zero while it is not on the disk.
	inode    *inode    // Nil unless another shelf has had a link to it.
	unsent   bool      // It is the only copy, and is never evicted.
	resident *resident // Nil unless it is open.
	load     *load     // Set while it is being opened or fetched.
	pins     int       // Readers that use it, or wait for it.
	removed  bool      // No index names it, so only late readers may still come.
	closed   bool
	used     uint64 // The library's count of uses at its last one.

	cold, idle *list.Element // Its places in the library's lists, if it has them.
}

// resident is an open local file.
type resident struct {
	*layer.File
	handle *os.File
}

func (f *file) path() string { return filepath.Join(f.shelf.dir, f.name) }

// refile puts the file in the lists that it now belongs to.
func (f *file) refile() {
	l, unused := f.shelf.library, f.pins == 0 && f.load == nil
	evictable := unused && f.size > 0 && !f.unsent
	if evictable && f.removed {
		f.erase()
		return
	}
	if evictable && f.cold == nil {
		l.wake()
	}
	f.cold = f.enlist(&l.cold, f.cold, evictable)
	f.idle = f.enlist(&l.idle, f.idle, unused && f.resident != nil)
}

func (f *file) enlist(in *list.List, place *list.Element, belongs bool) *list.Element {
	switch {
	case belongs && place == nil:
		return in.PushBack(f)
	case !belongs && place != nil:
		in.Remove(place)
		return nil
	}
	return place
}

// setUnsent says whether the file, which keeps its size meanwhile, is the only copy.
func (f *file) setUnsent(unsent bool) {
	f.owe(-1)
	f.unsent = unsent
	f.owe(+1)
	f.refile()
}

// owe adds the file to what its shelf has yet to upload, or takes it away.
func (f *file) owe(sign int64) {
	if f.unsent && !f.removed {
		f.shelf.owe(sign * f.size)
	}
}

func (f *file) resize(size int64) {
	f.owe(-1)
	if size != f.size {
		f.shelf.library.charge(size - f.unlink())
	}
	f.size = size
	f.owe(+1)
	f.refile()
}

// shut closes the descriptor. A reader that still uses it gets an error.
func (f *file) shut() {
	if r := f.resident; r != nil {
		l := f.shelf.library
		l.closing, f.resident = append(l.closing, r.handle), nil
		f.idle = f.enlist(&l.idle, f.idle, false)
	}
}

// erase deletes the file. It is held open meanwhile, so that freeing its blocks, which
// is slow, comes after the lock.
func (f *file) erase() {
	f.shut()
	if f.size == 0 {
		return
	}
	if handle, err := os.Open(f.path()); err == nil {
		f.shelf.library.closing = append(f.shelf.library.closing, handle)
	}
	if err := removeFile(f.path()); err != nil {
		slog.Warn("cannot delete a layer file, which the disk budget no longer counts", "error", err)
	}
	f.resize(0)
}

// close makes all reads fail from now on. It returns the load to wait for, if any.
func (f *file) close() *load {
	f.closed = true
	f.shut()
	delete(f.shelf.files, f.name)
	if f.load != nil {
		f.load.cancel()
	}
	return f.load
}

func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
