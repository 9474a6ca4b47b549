// Package layermap finds the layers that a read must visit, in logarithmic time.
//
// The ends of all layers' footprints cut the key space into segments, which are the
// leaves of a binary tree. A footprint is filed under the few nodes that tile it, so
// the layers that may hold a key are those on the path from its leaf to the root.
// Each node lists its layers by their last LSN, and is searched by bisection.
package layermap

import (
	"cmp"
	"slices"
	"sort"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Layer is what a Map holds.
type Layer interface {
	comparable
	Info() *layer.Info
}

// Map is an immutable set of layers, which may overlap.
type Map[L Layer] struct {
	layers []L           // By last LSN, and images after deltas. A layer's place here is its rank.
	cuts   []schemas.Key // Segment i runs from cuts[i] to cuts[i+1].
	nodes  [][]entry     // By rank. Node n has the children 2n and 2n+1.
	leaves int           // Segment i is node leaves+i.
}

type entry struct {
	rank  int32
	start schemas.LSN
	floor schemas.LSN // The lowest start from this entry on, which never falls along a node.
}

// New returns the Map of layers, and keeps the slice.
func New[L Layer](layers []L) *Map[L] {
	slices.SortStableFunc(layers, func(a, b L) int { return order(&a.Info().Name, &b.Info().Name) })
	m := &Map[L]{layers: layers, leaves: 1}
	for _, l := range layers {
		for _, keys := range l.Info().Footprint() {
			m.cuts = append(m.cuts, keys.Start, keys.End)
		}
	}
	slices.SortFunc(m.cuts, schemas.Key.Compare)
	m.cuts = slices.Clone(slices.Compact(m.cuts))
	for m.leaves < len(m.cuts) {
		m.leaves *= 2
	}
	m.nodes = make([][]entry, 2*m.leaves)
	for rank, l := range layers {
		for _, keys := range l.Info().Footprint() {
			m.file(keys, entry{int32(rank), l.Info().Name.Start, l.Info().Name.Start})
		}
	}
	for _, node := range m.nodes {
		for i := len(node) - 1; i > 0; i-- {
			node[i-1].floor = min(node[i-1].floor, node[i].floor)
		}
	}
	return m
}

func order(a, b *layer.Name) int {
	switch {
	case a.End != b.End || a.Image == b.Image:
		return cmp.Compare(a.End, b.End)
	case a.Image:
		return 1
	}
	return -1
}

// Replace returns a Map that holds added and not removed.
func (m *Map[L]) Replace(removed, added []L) *Map[L] {
	gone := make(map[L]bool, len(removed))
	for _, l := range removed {
		gone[l] = true
	}
	return New(slices.DeleteFunc(slices.Concat(m.layers, added), func(l L) bool { return gone[l] }))
}

// Layers returns all layers, oldest first. The caller must not change the slice.
func (m *Map[L]) Layers() []L { return m.layers }

func (m *Map[L]) file(keys layer.KeyRange, e entry) {
	low, high := m.segments(keys)
	for low, high = low+m.leaves, high+m.leaves; low < high; low, high = low/2, high/2 {
		if low%2 == 1 {
			m.nodes[low] = append(m.nodes[low], e)
			low++
		}
		if high%2 == 1 {
			high--
			m.nodes[high] = append(m.nodes[high], e)
		}
	}
}

// segments returns those that keys touches, from low up to but not including high.
func (m *Map[L]) segments(keys layer.KeyRange) (low, high int) {
	low, exact := slices.BinarySearchFunc(m.cuts, keys.Start, schemas.Key.Compare)
	if !exact {
		low = max(low-1, 0)
	}
	if low+1 < len(m.cuts) && m.cuts[low].Compare(keys.End) < 0 && keys.End.Compare(m.cuts[low+1]) <= 0 {
		return low, low + 1 // As for nearly every read.
	}
	high, _ = slices.BinarySearchFunc(m.cuts, keys.End, schemas.Key.Compare)
	return low, high
}

// Search walks from newer layers to older ones.
type Search[L Layer] struct {
	m     *Map[L]
	lsn   schemas.LSN
	below int32 // Only lower ranks are left.
}

// Search starts at the newest layer that a read at lsn can see.
func (m *Map[L]) Search(lsn schemas.LSN) Search[L] {
	return Search[L]{m: m, lsn: lsn, below: int32(len(m.layers))}
}

// Next returns the next older layer that has a footprint in keys.
func (s *Search[L]) Next(keys layer.KeyRange) (l L, found bool) {
	low, high := s.m.segments(keys)
	if low >= high {
		return l, false
	}
	best := int32(-1)
	for first, last := s.m.leaves+low, s.m.leaves+high-1; first > 0; first, last = first/2, last/2 {
		for _, node := range s.m.nodes[first : last+1] {
			if len(node) > 0 {
				best = s.improve(best, node)
			}
		}
	}
	if best < 0 {
		return l, false
	}
	s.below = best
	return s.m.layers[best], true
}

// improve returns the highest rank that is left and visible in node, if it beats best. It
// steps over only those layers that lie within the LSNs of one that was returned before.
func (s *Search[L]) improve(best int32, node []entry) int32 {
	i := sort.Search(len(node), func(i int) bool { return node[i].floor > s.lsn || node[i].rank >= s.below })
	for i--; i >= 0 && node[i].rank > best; i-- {
		if node[i].start <= s.lsn {
			return node[i].rank
		}
	}
	return best
}
