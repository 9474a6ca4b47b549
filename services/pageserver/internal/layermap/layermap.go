// Package layermap finds the layers that a read must visit, in logarithmic time.
//
// The ends of all layers' extents cut the key space into segments, which are the
// leaves of a binary tree. An extent is filed under the few nodes that tile it, so
// the layers that may hold a key are those on the path from its leaf to the root.
// Each node lists its layers oldest first, and is searched by bisection.
package layermap

import (
	"cmp"
	"slices"
	"sort"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Layer is what a Map holds.
type Layer interface{ Info() *layer.Info }

// Map is an immutable set of layers. Layers that share a key must not share an LSN.
type Map[L Layer] struct {
	layers []L           // By start LSN. A layer's place here is its rank.
	cuts   []schemas.Key // Segment i runs from cuts[i] to cuts[i+1].
	nodes  [][]int32     // Ranks, ascending. Node n has the children 2n and 2n+1.
	leaves int           // Segment i is node leaves+i.
}

// New returns the Map of layers, and keeps the slice.
func New[L Layer](layers []L) *Map[L] {
	slices.SortStableFunc(layers, func(a, b L) int { return cmp.Compare(a.Info().Name.Start, b.Info().Name.Start) })
	m := &Map[L]{layers: layers, leaves: 1}
	for _, l := range layers {
		for _, extent := range l.Info().Extents {
			m.cuts = append(m.cuts, extent.Start, extent.End)
		}
	}
	slices.SortFunc(m.cuts, schemas.Key.Compare)
	m.cuts = slices.Clone(slices.Compact(m.cuts))
	for m.leaves < len(m.cuts) {
		m.leaves *= 2
	}
	m.nodes = make([][]int32, 2*m.leaves)
	for rank, l := range layers {
		for _, extent := range l.Info().Extents {
			m.file(extent, int32(rank))
		}
	}
	return m
}

// With returns a Map that also holds l.
func (m *Map[L]) With(l L) *Map[L] { return New(append(slices.Clone(m.layers), l)) }

// Layers returns all layers, oldest first. The caller must not change the slice.
func (m *Map[L]) Layers() []L { return m.layers }

func (m *Map[L]) file(extent layer.KeyRange, rank int32) {
	low, high := m.segments(extent)
	for low, high = low+m.leaves, high+m.leaves; low < high; low, high = low/2, high/2 {
		if low%2 == 1 {
			m.nodes[low] = append(m.nodes[low], rank)
			low++
		}
		if high%2 == 1 {
			high--
			m.nodes[high] = append(m.nodes[high], rank)
		}
	}
}

// segments returns those that keys touches, from low up to but not including high.
func (m *Map[L]) segments(keys layer.KeyRange) (low, high int) {
	low, exact := slices.BinarySearchFunc(m.cuts, keys.Start, schemas.Key.Compare)
	if !exact {
		low = max(low-1, 0)
	}
	high, _ = slices.BinarySearchFunc(m.cuts, keys.End, schemas.Key.Compare)
	return low, high
}

// Search walks from newer layers to older ones.
type Search[L Layer] struct {
	m     *Map[L]
	below int32 // Only lower ranks are left.
}

// Search starts at the newest layer that a read at lsn can see.
func (m *Map[L]) Search(lsn schemas.LSN) Search[L] {
	visible := sort.Search(len(m.layers), func(i int) bool { return m.layers[i].Info().Name.Start > lsn })
	return Search[L]{m: m, below: int32(visible)}
}

// Next returns the next older layer that has an extent in keys.
func (s *Search[L]) Next(keys layer.KeyRange) (l L, found bool) {
	low, high := s.m.segments(keys)
	if low >= high {
		return l, false
	}
	best := int32(-1)
	for first, last := s.m.leaves+low, s.m.leaves+high-1; first > 0; first, last = first/2, last/2 {
		for _, ranks := range s.m.nodes[first : last+1] {
			if i, _ := slices.BinarySearch(ranks, s.below); i > 0 {
				best = max(best, ranks[i-1])
			}
		}
	}
	if best < 0 {
		return l, false
	}
	s.below = best
	return s.m.layers[best], true
}
