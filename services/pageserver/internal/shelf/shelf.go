// Package shelf keeps one partition's layer files on the local disk. The disk is a
// cache: a file that is missing or damaged is fetched from the object store.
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
	"sync"

	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	downloadsInFlight = 8
	partSuffix        = ".part"
	dirMode           = 0o700
	fileMode          = 0o600
)

// Library is what all of a process's shelves share.
type Library struct {
	store     objectstore.Store
	cache     *layer.IndexCache
	downloads chan struct{}
}

// NewLibrary returns a Library that keeps cacheSize bytes of layers' indexes in memory.
func NewLibrary(store objectstore.Store, cacheSize int64) *Library {
	return &Library{store: store, cache: layer.NewIndexCache(cacheSize), downloads: make(chan struct{}, downloadsInFlight)}
}

// Shelf is one partition's folder.
type Shelf struct {
	library *Library
	dir     string

	mu     sync.Mutex
	layers map[string]*Layer // By file name.
}

// Shelf returns the shelf in dir, which is made when first needed.
func (l *Library) Shelf(dir string) *Shelf {
	return &Shelf{library: l, dir: dir, layers: map[string]*Layer{}}
}

func fileName(info *layer.Info) string { return fmt.Sprintf("%s.%016x", info.Name, info.ID) }

// Layer returns the layer that an index names. It does no I/O.
func (s *Shelf) Layer(stored remote.Layer) *Layer {
	l := s.add(stored.Info)
	l.SetObject(stored.Key)
	return l
}

func (s *Shelf) add(info layer.Info) *Layer {
	s.mu.Lock()
	defer s.mu.Unlock()
	name := fileName(&info)
	if s.layers[name] == nil {
		s.layers[name] = &Layer{shelf: s, info: info, path: filepath.Join(s.dir, name)}
	}
	return s.layers[name]
}

// Remove closes layers and deletes their files.
func (s *Shelf) Remove(layers []*Layer) (err error) {
	for _, l := range layers {
		s.mu.Lock()
		delete(s.layers, filepath.Base(l.path))
		s.mu.Unlock()
		l.close()
		err = errors.Join(err, removeFile(l.path))
	}
	return err
}

// Keep deletes every file but those of layers.
func (s *Shelf) Keep(layers []remote.Layer) error {
	kept := make(map[string]bool, len(layers))
	for i := range layers {
		kept[fileName(&layers[i].Info)] = true
	}
	s.closeAllBut(kept)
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

// Close closes all layers, and leaves their files.
func (s *Shelf) Close() { s.closeAllBut(nil) }

// Clear closes all layers, and deletes the folder.
func (s *Shelf) Clear() error {
	s.Close()
	return os.RemoveAll(s.dir)
}

func (s *Shelf) closeAllBut(kept map[string]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, l := range s.layers {
		if !kept[name] {
			l.close()
			delete(s.layers, name)
		}
	}
}

func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
