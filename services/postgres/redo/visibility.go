package redo

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/heap"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The two bits that the visibility map keeps for each heap block.
const (
	AllVisible = heap.AllVisible
	AllFrozen  = heap.AllFrozen
)

// VisibilityClear is a change to the visibility map that a record implies. Only recent
// servers also name the map's page among its blocks, and to clear twice does no harm.
type VisibilityClear struct {
	Rel   schemas.RelTag      // The heap's main fork.
	Block schemas.BlockNumber // Of the heap.
	Bits  uint8               // AllFrozen, or both bits.
}

// Vacuumed reports whether rec is of a VACUUM that frees slots on its heap page, and how
// many. If the record does not say, the number is too high.
func Vacuumed(rec *wal.Record) (slots int, ok bool) {
	if r := releaseOf(rec); r != nil {
		return r.vacuumed(rec)
	}
	return 0, false
}

// VisibilityClears appends to dst the clears that rec implies: two at most. They hold
// whether or not the record carries an image of the heap page.
func VisibilityClears(dst []VisibilityClear, rec *wal.Record) []VisibilityClear {
	r := releaseOf(rec)
	if r == nil {
		return dst
	}
	for id, bits := range r.mapClears(rec) {
		if bits == 0 {
			continue
		}
		if b := rec.Block(uint8(id)); b != nil {
			dst = append(dst, VisibilityClear{Rel: b.Rel, Block: b.Number, Bits: bits})
		}
	}
	return dst
}
