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

// VisibilityClear is a change to the visibility map that a record implies, without
// naming the map's page among its blocks.
type VisibilityClear struct {
	Rel   schemas.RelTag      // The heap's main fork.
	Block schemas.BlockNumber // Of the heap.
	Bits  uint8               // AllFrozen, or both bits.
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
