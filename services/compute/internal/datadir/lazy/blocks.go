package lazy

import "github.com/pgvarve/varve/schemas"

// span is the blocks of a file from first up to, but not including, end.
type span struct{ first, end int }

// touched returns the blocks that hold any of the length bytes at offset.
func touched(offset int64, length int) span {
	return span{int(offset / schemas.PageSize), blocksFor(offset + int64(length))}
}

// covered returns the blocks that lie wholly within the length bytes at offset.
func covered(offset int64, length int) span {
	return span{blocksFor(offset), int((offset + int64(length)) / schemas.PageSize)}
}

func blocksFor(bytes int64) int { return int((bytes + schemas.PageSize - 1) / schemas.PageSize) }

func offsetOf(block int) int64 { return int64(block) * schemas.PageSize }

func (s span) len() int           { return s.end - s.first }
func (s span) has(block int) bool { return s.first <= block && block < s.end }

// aligned widens the span to multiples of unit.
func (s span) aligned(unit int) span {
	return span{s.first / unit * unit, (s.end + unit - 1) / unit * unit}
}

// runs calls visit for each longest run, of at most limit blocks, that all match.
func (s span) runs(limit int, match func(block int) bool, visit func(run span)) {
	for block := s.first; block < s.end; {
		run := span{block, block}
		for run.end < s.end && run.len() < limit && match(run.end) {
			run.end++
		}
		if run.len() > 0 {
			visit(run)
		}
		block = max(run.end, block+1)
	}
}

// bitmap is a set of blocks.
type bitmap []uint64

func newBitmap(blocks int) bitmap   { return make(bitmap, (blocks+63)/64) }
func (b bitmap) has(block int) bool { return b[block/64]&(1<<(block%64)) != 0 }
func (b bitmap) remove(block int)   { b[block/64] &^= 1 << (block % 64) }
func (b bitmap) add(block int)      { b[block/64] |= 1 << (block % 64) }
