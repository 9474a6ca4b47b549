package layermap

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Level is a timeline or one of its ancestors, with the highest LSN that is read there.
type Level[L Layer] struct {
	*Map[L]
	LSN schemas.LSN
}

// Tile is a range of keys whose reads all end at one image layer. It is the unit in
// which new images are made.
type Tile[L Layer] struct {
	Keys   kv.KeyRange
	Visits []Visit[L] // In the order of a read, so the last is the image.
}

// Visit is a layer that reads of a tile come to.
type Visit[L Layer] struct {
	Layer L
	LSN   schemas.LSN
	Own   bool  // It is not an ancestor's.
	Bytes int64 // The layer's size, shared evenly among its tiles.
}

// Tiles cuts keys into tiles, in order. Levels run from a timeline towards its root.
// It reports false if the reads of some key end at no image.
func Tiles[L Layer](levels []Level[L], keys kv.Keyspace) ([]Tile[L], bool) {
	type base struct {
		keys  kv.KeyRange
		visit int
	}
	var visits []Visit[L]
	var bases []base
	for depth, level := range levels {
		keys = level.walk(Pin{level.LSN, keys}, func(l L, open kv.Keyspace) {
			if name := l.Info().Name; name.Image {
				for _, piece := range open.Within(name.Keys) {
					bases = append(bases, base{piece, len(visits)})
				}
			}
			visits = append(visits, Visit[L]{Layer: l, LSN: level.LSN, Own: depth == 0})
		})
	}
	slices.SortFunc(bases, func(a, b base) int { return a.keys.Start.Compare(b.keys.Start) })
	tiles, ranges := make([]Tile[L], len(bases)), make(kv.Keyspace, len(bases))
	for i, b := range bases {
		tiles[i].Keys, ranges[i] = b.keys, b.keys
	}
	for n, v := range visits {
		reached := slices.DeleteFunc(touched(ranges, v.Layer.Info().Footprint()), func(i int) bool { return bases[i].visit < n })
		for _, i := range reached {
			v.Bytes = v.Layer.Info().Size / int64(len(reached))
			tiles[i].Visits = append(tiles[i].Visits, v)
		}
	}
	return tiles, len(keys) == 0
}

// touched returns the places of the ranges that share a key with keys.
func touched(ranges, keys kv.Keyspace) (places []int) {
	for _, r := range keys {
		for i, high := ranges.Span(r); i < high; i++ {
			places = append(places, i)
		}
	}
	return slices.Compact(places)
}

// Base returns the visit to the tile's image.
func (t *Tile[L]) Base() Visit[L] { return t.Visits[len(t.Visits)-1] }

// Depth returns how high the tile's delta layers are stacked, where those that lie side
// by side count once, and the bytes of those that are its timeline's own.
func (t *Tile[L]) Depth() (height int, ownBytes int64) {
	var end schemas.LSN
	for _, v := range t.Visits[:len(t.Visits)-1] {
		if next := v.Layer.Info().Name.End; next != end {
			height, end = height+1, next
		}
		if v.Own {
			ownBytes += v.Bytes
		}
	}
	return height, ownBytes
}

// Cost returns about how large the tile's image would be with only the keys in live. It
// leaves out the keys that came to exist later.
func (t *Tile[L]) Cost(live kv.Keyspace) int64 {
	info, pages := t.Base().Layer.Info(), int64(0)
	live = live.Within(t.Keys)
	for _, extent := range info.Extents {
		for _, r := range live.Within(extent) {
			switch {
			case r.Start.Kind() != schemas.KindPage:
			case r.Start.WithBlock(0) == r.End.WithBlock(0):
				pages += int64(r.End.Block() - r.Start.Block())
			default:
				return info.Size
			}
		}
	}
	return info.Size * (min(pages, info.Pages) + 1) / (info.Pages + 1)
}
