package layer

import (
	"bytes"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

const (
	// maxExtents bounds what one layer adds to its timeline's index and layer map.
	maxExtents = 64
	// extentGap is the most blocks of a relation that an extent skips while there is room.
	extentGap = 256
)

// extents sums up ascending keys as a few ranges. An L0 layer's name covers every key,
// but it holds few relations: with its extents, reads of the others never visit it.
type extents []KeyRange

func (e *extents) add(key schemas.Key) {
	if n := len(*e); n > 0 {
		last := &(*e)[n-1]
		if last.End.WithBlock(0) == key.WithBlock(0) && key.Block()-last.End.Block() <= extentGap {
			last.End = key.Next()
			return
		}
	}
	if len(*e) >= 16*maxExtents {
		*e = e.finish()
	}
	*e = append(*e, KeyRange{Start: key, End: key.Next()})
}

// finish closes the narrowest gaps, until at most maxExtents are left.
func (e extents) finish() []KeyRange {
	if len(e) <= maxExtents {
		return e
	}
	cuts := make([]int, len(e)-1) // Each is the extent that follows a gap.
	for i := range cuts {
		cuts[i] = i + 1
	}
	slices.SortStableFunc(cuts, func(a, b int) int {
		widthA, widthB := distance(e[a-1].End, e[a].Start), distance(e[b-1].End, e[b].Start)
		return bytes.Compare(widthB[:], widthA[:])
	})
	cuts = append(cuts[:maxExtents-1], len(e))
	slices.Sort(cuts)

	merged, from := make([]KeyRange, 0, maxExtents), 0
	for _, cut := range cuts {
		merged, from = append(merged, KeyRange{Start: e[from].Start, End: e[cut-1].End}), cut
	}
	return merged
}

// distance subtracts keys as big-endian numbers.
func distance(from, to schemas.Key) (d schemas.Key) {
	borrow := 0
	for i := schemas.KeySize - 1; i >= 0; i-- {
		digit := int(to[i]) - int(from[i]) + borrow
		d[i], borrow = byte(digit), digit>>8
	}
	return d
}
