package shelf

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"syscall"

	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// inode is the content that files on several shelves are hard links to. It counts
// against the budget once, until the last of them goes. The library's lock guards it.
type inode struct{ names int }

// Share gives the shelf a hard link to each of the layers that another has on the disk, and
// returns the bytes of those that it has afterwards. The rest is fetched when it is read.
func (s *Shelf) Share(from *Shelf, layers []remote.Layer) (bytes int64) {
	failure := os.MkdirAll(s.dir, dirMode)
	for i := range layers {
		name, size := fileName(&layers[i].Info), layers[i].Size
		s.library.locked(func() {
			twin, f := from.files[name], s.file(name)
			if failure == nil && twin != nil && twin.size == size && f.size == 0 && f.load == nil {
				failure = f.link(twin)
			}
			if f.size == size {
				bytes += size
			}
		})
	}
	if failure != nil {
		slog.Warn("cannot share layer files, so they will be fetched", "folder", s.dir, "error", failure)
	}
	return bytes
}

func (f *file) link(twin *file) error {
	err := os.Link(twin.path(), f.path())
	if err == nil {
		f.join(twin)
	} else if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) { // The next read of either sorts that out.
		return nil
	}
	return err
}

// join makes an empty file another name of twin's content.
func (f *file) join(twin *file) {
	if twin.inode == nil {
		twin.inode = &inode{names: 1}
	}
	twin.inode.names++
	f.inode, f.size, f.used = twin.inode, twin.size, twin.used
	f.refile()
}

// unlink parts the file from its twins, and returns the bytes that this frees.
func (f *file) unlink() (freed int64) {
	shared := f.inode
	if f.inode = nil; shared != nil {
		if shared.names--; shared.names > 0 {
			return 0
		}
	}
	return f.size
}

// found counts a file that an earlier process left, unless a link to it has been counted.
func (f *file) found(info fs.FileInfo) {
	library := f.shelf.library
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && stat.Nlink > 1 {
		if twin := library.linked[f.name]; twin != nil && twin.size == info.Size() {
			if other, err := os.Stat(twin.path()); err == nil && os.SameFile(info, other) {
				f.join(twin)
				return
			}
		}
		library.linked[f.name] = f
	}
	f.resize(info.Size())
}
