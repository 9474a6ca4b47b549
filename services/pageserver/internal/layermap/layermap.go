// Package layermap finds the layers that a read must visit, in logarithmic time, and
// works out which layers no read needs.
//
// The ends of all layers' footprints cut the key space into segments, which are the
// leaves of a wide tree. A footprint is filed under the nodes that tile it, so the
// layers that may hold a key are those on the path from its leaf to the root. Each
// node lists its layers by their last LSN, and is searched by bisection.
package layermap

import (
	"cmp"
	"slices"
	"sort"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// fanout trades memory for short paths: a lookup's time goes to cache misses, a few a node.
const fanout = 16

// Layer is what a Map holds.
type Layer interface {
	comparable
	Info() *layer.Info
}

// Map is an immutable set of layers, which may overlap.
type Map[L Layer] struct {
	layers []L           // By last LSN, and images after deltas. A layer's place here is its rank.
	starts []schemas.LSN // By rank.
	cuts   []schemas.Key // Segment i runs from cuts[i] to cuts[i+1].
	tiers  []int         // The first node of each tier of the tree. Segment i is node i.

	// Node n has the entries from bounds[n] to bounds[n+1].
	bounds []int32
	ranks  []int32       // They ascend within a node.
	floors []schemas.LSN // The lowest start from an entry to its node's end. They never fall.
}

// New returns the Map of layers, and keeps the slice.
func New[L Layer](layers []L) *Map[L] {
	slices.SortStableFunc(layers, func(a, b L) int { return order(&a.Info().Name, &b.Info().Name) })
	m := &Map[L]{layers: layers}
	for _, l := range layers {
		m.starts = append(m.starts, l.Info().Name.Start)
		for _, keys := range l.Info().Footprint() {
			m.cuts = append(m.cuts, keys.Start, keys.End)
		}
	}
	slices.SortFunc(m.cuts, schemas.Key.Compare)
	m.cuts = slices.Clone(slices.Compact(m.cuts))
	nodes := 0
	for width := len(m.cuts); width > 0; width /= fanout {
		m.tiers, nodes = append(m.tiers, nodes), nodes+width+1
	}
	m.fill(nodes)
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

// fill counts each node's entries, and then writes them from its end to its start.
func (m *Map[L]) fill(nodes int) {
	m.bounds = make([]int32, nodes+1)
	m.eachEntry(func(node, _ int) { m.bounds[node]++ })
	for node := range nodes {
		m.bounds[node+1] += m.bounds[node]
	}
	m.ranks, m.floors = make([]int32, m.bounds[nodes]), make([]schemas.LSN, m.bounds[nodes])
	ends := slices.Clone(m.bounds)
	m.eachEntry(func(node, rank int) {
		m.bounds[node]--
		at := m.bounds[node]
		if m.ranks[at], m.floors[at] = int32(rank), m.starts[rank]; at+1 < ends[node] {
			m.floors[at] = min(m.floors[at], m.floors[at+1])
		}
	})
}

// eachEntry visits the nodes that tile each layer's footprint, newest layer first.
func (m *Map[L]) eachEntry(visit func(node, rank int)) {
	for rank, l := range slices.Backward(m.layers) {
		for _, keys := range l.Info().Footprint() {
			low, high := m.segments(keys)
			for _, tier := range m.tiers {
				for ; low < high && low%fanout != 0; low++ {
					visit(tier+low, rank)
				}
				for ; low < high && high%fanout != 0; high-- {
					visit(tier+high-1, rank)
				}
				low, high = low/fanout, high/fanout
			}
		}
	}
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
	first, high := s.m.segments(keys)
	if first >= high {
		return l, false
	}
	best, last := int32(-1), high-1
	for _, tier := range s.m.tiers {
		for node := tier + first; node <= tier+last; node++ {
			best = s.improve(best, s.m.bounds[node], s.m.bounds[node+1])
		}
		first, last = first/fanout, last/fanout
	}
	if best < 0 {
		return l, false
	}
	s.below = best
	return s.m.layers[best], true
}

// improve returns the highest rank that is left and visible among a node's entries, if it
// beats best. It steps over only layers that lie within the LSNs of one returned before.
func (s *Search[L]) improve(best, from, to int32) int32 {
	floors := s.m.floors[from:to]
	ranks := s.m.ranks[from:][:sort.Search(len(floors), func(i int) bool { return floors[i] > s.lsn })]
	i := len(ranks)
	if i > 0 && ranks[i-1] >= s.below {
		i, _ = slices.BinarySearch(ranks, s.below)
	}
	for i--; i >= 0 && ranks[i] > best; i-- {
		if s.m.starts[ranks[i]] <= s.lsn {
			return ranks[i]
		}
	}
	return best
}
