package btree

import (
	"math"
	"slices"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The metapage's contents:
//
//	| magic 4 | roots 24 | pad 4 | heap tuples, unused 8 | can deduplicate 1 | pad 7 |
//
// The roots are the index's version, the true and the fast root with their levels, and
// a count of deleted pages.
const (
	metaMagic        = 0x053162
	metaRootsAt      = 4
	metaRootsSize    = 24
	metaHeapTuplesAt = 32
	metaDedupAt      = 40
	metaSize         = 48
)

const (
	fullXIDSize = 8
	maxTuples   = page.Size / tupleHeaderSize
)

// build takes | links 14 | tuples |. They come as they lie on a page: last slot first.
func (n node) build(r *fields.Reader) error {
	n.reset(readLinks(r))
	run := r.Peek()
	var room [maxTuples]uint16
	starts := room[:0]
	if len(run) > page.Size {
		return fields.ErrLength
	}
	for r.Len() > 0 {
		start := len(run) - r.Len()
		if _, err := page.TakeTuple(r); err != nil {
			return err
		}
		starts = append(starts, uint16(start))
	}
	for _, start := range slices.Backward(starts) {
		if _, err := n.Append(run[start:]); err != nil {
			return err
		}
		run = run[:start]
	}
	return nil
}

// buildDeleted takes | links 14 | the transaction after which the page can be used again 8 |.
func (n node) buildDeleted(r *fields.Reader) {
	n.reset(readLinks(r))
	copy(n.Reserve(fullXIDSize), r.Bytes(fullXIDSize))
}

// buildMeta takes | roots 24 | can deduplicate 1 |.
func (n node) buildMeta(r *fields.Reader) {
	n.reset(links{flags: isMeta})
	meta := n.Reserve(metaSize)
	le.PutUint32(meta, metaMagic)
	copy(meta[metaRootsAt:], r.Bytes(metaRootsSize))
	le.PutUint64(meta[metaHeapTuplesAt:], math.Float64bits(-1))
	meta[metaDedupAt] = r.U8()
}
