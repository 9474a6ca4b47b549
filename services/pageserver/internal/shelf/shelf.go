// Package shelf keeps layer files on the local disk, within one budget for the process.
// The disk is a cache: a file that is evicted, missing or damaged is fetched from the
// object store. One that has not been uploaded, or is being read, is never evicted.
//
// A file is named for its layer and its random id, so one that an earlier process or
// ballot left is used again only if it is the very file that an index names.
package shelf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	partSuffix = ".part"
	dirMode    = 0o700
	fileMode   = 0o600
)

// Shelf is one partition's folder.
type Shelf struct {
	// Missing, if set before the first read, turns the error for a layer whose object is
	// gone into the one that its readers get.
	Missing func(key string, lost error) error

	library *Library
	dir     string

	// Guarded by the library's lock.
	files  map[string]*file  // By name. They include removed ones, and those found on the disk.
	layers map[string]*Layer // By file name.
	unsent int64
}

// Shelf returns the shelf in dir, which is made when first needed. What an earlier
// process left there counts at once, and is the first to be evicted.
func (l *Library) Shelf(dir string) *Shelf {
	s := &Shelf{library: l, dir: dir, files: map[string]*file{}, layers: map[string]*Layer{}}
	entries, _ := os.ReadDir(dir) // What cannot be listed counts once it is opened.
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			l.locked(func() {
				f := s.file(entry.Name())
				if f.found(info); f.cold != nil {
					l.cold.MoveToFront(f.cold)
				}
			})
		}
	}
	return s
}

func fileName(info *layer.Info) string { return fmt.Sprintf("%s.%016x", info.Name, info.ID) }

// Layer returns the layer that an index names. It does no I/O.
func (s *Shelf) Layer(stored remote.Layer) (l *Layer) {
	s.library.locked(func() { l = s.add(stored.Info) })
	l.SetObject(stored.Key)
	return l
}

// add is called under the library's lock.
func (s *Shelf) add(info layer.Info) *Layer {
	name := fileName(&info)
	if s.layers[name] == nil {
		s.layers[name] = &Layer{library: s.library, file: s.file(name), info: info}
	}
	return s.layers[name]
}

func (s *Shelf) file(name string) *file {
	if s.files[name] == nil {
		s.files[name] = &file{shelf: s, name: name}
	}
	return s.files[name]
}

// Remove gives up layers that no index will name again. A reader that still has one
// gets the right answer: from the object store or, if the layer never got there, from
// a file that stays for as long as the layer can be reached.
func (s *Shelf) Remove(layers []*Layer) error {
	for _, l := range layers {
		s.library.locked(func() { s.retire(l) })
	}
	return nil
}

func (s *Shelf) retire(l *Layer) {
	f := l.file
	if f.removed || f.closed {
		return
	}
	delete(s.layers, f.name)
	f.owe(-1)
	f.removed = true
	f.refile()
	linger(s.library, l, func() {
		if !f.closed {
			f.close()
			f.erase()
		}
	})
	if f.unsent {
		s.library.sweepSoon()
	}
}

// Keep deletes every file but those of layers.
func (s *Shelf) Keep(layers []remote.Layer) error {
	kept := make(map[string]bool, len(layers))
	for i := range layers {
		kept[fileName(&layers[i].Info)] = true
	}
	s.closeWhere(func(f *file) bool { return !kept[f.name] || f.removed }, (*file).erase)
	entries, err := os.ReadDir(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if !kept[strings.TrimSuffix(entry.Name(), partSuffix)] {
			err = errors.Join(err, removeFile(filepath.Join(s.dir, entry.Name())))
		}
	}
	return err
}

// DropUnsent deletes the layers that were not uploaded, once they never will be.
func (s *Shelf) DropUnsent() { s.closeWhere(func(f *file) bool { return f.unsent }, (*file).erase) }

// Close closes all layers, and leaves their files, which no longer count.
func (s *Shelf) Close() {
	s.closeWhere(func(*file) bool { return true }, func(f *file) { f.resize(0) })
}

// Clear closes all layers, and deletes the folder.
func (s *Shelf) Clear() error {
	s.Close()
	return os.RemoveAll(s.dir)
}

// closeWhere closes the chosen files, and calls then, under the lock, once nothing writes one.
func (s *Shelf) closeWhere(chosen func(*file) bool, then func(*file)) {
	closed := map[*file]*load{}
	s.library.locked(func() {
		for name, f := range s.files {
			if chosen(f) {
				closed[f] = f.close()
				delete(s.layers, name)
			}
		}
	})
	for f, pending := range closed {
		if pending != nil {
			<-pending.done
		}
		s.library.locked(func() { then(f) })
	}
}
