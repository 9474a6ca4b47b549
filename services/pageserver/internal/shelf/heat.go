package shelf

import (
	"cmp"
	"slices"

	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// warm records a use of the file. The caller holds the library's lock.
func (f *file) warm() {
	f.shelf.library.uses++
	f.used = f.shelf.library.uses
}

// OnDisk returns those of layers whose files are on the disk, the last read or written first.
func (s *Shelf) OnDisk(layers []remote.Layer) (found []remote.Layer) {
	names, used := make([]string, len(layers)), map[uint64]uint64{}
	for i := range layers {
		names[i] = fileName(&layers[i].Info)
	}
	s.library.mu.Lock()
	for i, name := range names {
		if f := s.files[name]; f != nil && f.size == layers[i].Size {
			found, used[layers[i].ID] = append(found, layers[i]), f.used
		}
	}
	s.library.unlock()
	slices.SortFunc(found, func(a, b remote.Layer) int {
		return cmp.Or(cmp.Compare(used[b.ID], used[a.ID]), cmp.Compare(b.Name.End, a.Name.End), cmp.Compare(a.ID, b.ID))
	})
	return found
}

// Touch reports whether the layer's file is on the disk, and makes it the last to be evicted.
func (l *Layer) Touch() bool {
	l.library.mu.Lock()
	defer l.library.unlock()
	if l.file.cold != nil {
		l.library.cold.MoveToBack(l.file.cold)
	}
	return l.file.size == l.info.Size
}

// Bytes returns the size of the shelf's files.
func (s *Shelf) Bytes() (total int64) {
	s.library.mu.Lock()
	defer s.library.unlock()
	for _, f := range s.files {
		total += f.size
	}
	return total
}
