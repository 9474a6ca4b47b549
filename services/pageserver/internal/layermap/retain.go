package layermap

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Pin is a set of keys that must stay readable at an LSN.
type Pin struct {
	LSN  schemas.LSN
	Keys kv.Keyspace
}

// walk calls visit for each layer that reads of pin need, newest first, with the keys
// that no image has answered before it. It returns the keys left for the parent.
func (m *Map[L]) walk(pin Pin, visit func(l L, open kv.Keyspace)) kv.Keyspace {
	open := slices.Clone(pin.Keys)
	// An image at the very LSN comes first: a delta layer around it has nothing to add.
	for _, exact := range []bool{true, false} {
		for i := len(m.layers) - 1; i >= 0 && len(open) > 0; i-- {
			info := m.layers[i].Info()
			if info.Name.Start > pin.LSN || exact && (!info.Name.Image || info.Name.Start < pin.LSN) || !open.Overlaps(info.Footprint()...) {
				continue
			}
			if visit(m.layers[i], open); info.Name.Image {
				open = open.Without(info.Name.Keys)
			}
		}
	}
	return open
}

// Inherited returns the keys for which a read of one of pins goes on into the parent.
func (m *Map[L]) Inherited(pins []Pin) kv.Keyspace {
	var ranges []kv.KeyRange
	for _, pin := range pins {
		ranges = append(ranges, m.walk(pin, func(L, kv.Keyspace) {})...)
	}
	return kv.Union(ranges)
}

// Retention says which layers are needed, and by whom.
type Retention[L Layer] struct {
	m      *Map[L]
	cutoff schemas.LSN
	uses   map[L]use
}

type use struct {
	lowest schemas.LSN // Of the pins that read the layer.
	pins   int64
}

// Retain works out what pins need. They ascend, and the last is of all keys at the
// cutoff, from which on every LSN stays readable.
func (m *Map[L]) Retain(pins []Pin) Retention[L] {
	r := Retention[L]{m: m, cutoff: pins[len(pins)-1].LSN, uses: map[L]use{}}
	for _, pin := range slices.Backward(pins) {
		m.walk(pin, func(l L, _ kv.Keyspace) { r.uses[l] = use{pin.LSN, r.uses[l].pins + 1} })
	}
	return r
}

// Garbage returns the layers that no read can come to. A read above the cutoff stops at
// an image no older than the one that a read at the cutoff stops at.
func (r Retention[L]) Garbage() (garbage []L) {
	for _, l := range r.m.layers {
		if l.Info().Name.Last() <= r.cutoff && r.uses[l].pins == 0 {
			garbage = append(garbage, l)
		}
	}
	return garbage
}

// Gain returns about how many bytes an image of a tile, at a pin's LSN, would make
// garbage. A layer that must be covered in several places counts in part for each.
func (r Retention[L]) Gain(tile *Tile[L], lsn schemas.LSN) (gain int64) {
	for _, v := range tile.Visits {
		switch last, use := v.Layer.Info().Name.Last(), r.uses[v.Layer]; {
		case !v.Own || last > r.cutoff:
		case last > lsn:
			gain += v.Bytes / max(use.pins, 1)
		case use.lowest == lsn:
			gain += v.Bytes
		}
	}
	return gain
}
