package hash

import (
	"errors"
	"math"
	"math/bits"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// meta is the metapage's contents. The index grows in phases: each adds buckets, and
// has a count of the overflow pages that come before the next phase's.
//
//	| magic 4 | version 4 | tuples, a float 8 | tuples a bucket 2 | page's room 2 | bitmap's bytes 2 |
//	| log2 of its bits 2 | highest bucket 4 | high mask 4 | low mask 4 | phase 4 | first free bit 4 |
//	| bitmaps 4 | hash function 4 | overflow pages, by phase 98*4 | bitmaps' blocks 1024*4 | pad 4 |
type meta []byte

const (
	tuplesAt      = 8
	lastBucketAt  = 24
	highMaskAt    = 28
	lowMaskAt     = 32
	phaseAt       = 36
	firstFreeAt   = 40
	bitmapCountAt = 44
	overflowsAt   = 52
	bitmapsAt     = overflowsAt + 4*maxPhases
	metaSize      = bitmapsAt + 4*maxBitmaps + 4

	metaMagic   = 0x6440640
	metaVersion = 4
	maxPhases   = 98
	maxBitmaps  = 1024
	bitmapShift = 15 // A bitmap has the largest power of two of bits that fits a page.

	maxFirstBuckets = 1 << 30
	// Up to 1<<wholeDoublings buckets, a phase doubles them. From then on it takes four.
	wholeDoublings = 9
)

var errBeyond = errors.New("it reaches beyond a table of the page")

func (m meta) get(at int) uint32    { return le.Uint32(m[at:]) }
func (m meta) set(at int, v uint32) { le.PutUint32(m[at:], v) }

// phaseFor returns the first phase that has at least the wanted buckets, and how many.
func phaseFor(wanted uint32) (phase, buckets uint32) {
	for buckets = 1; buckets < wanted; phase++ {
		if phase < wholeDoublings {
			buckets *= 2
		} else {
			buckets += 1 << (bits.Len32(buckets) - 1) / 4
		}
	}
	return phase, buckets
}

// buildMeta takes | expected tuples, a float 8 | hash function 4 | tuples a bucket 2 |.
func (n node) buildMeta(r *fields.Reader) error {
	expected, function, perBucket := math.Float64frombits(r.U64()), r.U32(), r.U16()
	wanted := expected / float64(perBucket)
	if math.IsNaN(wanted) {
		return errBeyond
	}
	phase, buckets := phaseFor(uint32(min(max(wanted, 2), maxFirstBuckets)))
	highMask := uint32(1)<<bits.Len32(buckets) - 1
	n.reset(page.NoBlock, noBucket, isMeta)
	m := meta(n.Reserve(metaSize))
	fields.Writer(m[:0]).U32(metaMagic).U32(metaVersion).U64(0).
		U16(perBucket).U16(uint16(len(n.Body()))).U16(1 << bitmapShift / 8).U16(bitmapShift).
		U32(buckets - 1).U32(highMask).U32(highMask >> 1).U32(phase).U32(0).U32(0).U32(function)
	return m.addOverflows(1) // The first bitmap.
}

func (n node) applyToMeta(action uint8, r *fields.Reader) error {
	if action > actAddBucket {
		return fields.ErrAction
	}
	if n.flags()&isMeta == 0 {
		return page.ErrKind
	}
	m := meta(n.Body())
	switch action {
	case actCount: // | tuples more, signed 4 |
		tuples := math.Float64frombits(le.Uint64(m[tuplesAt:])) + float64(int32(r.U32()))
		le.PutUint64(m[tuplesAt:], math.Float64bits(tuples))
	case actSetCount: // | tuples, a float 8 |
		le.PutUint64(m[tuplesAt:], r.U64())
	case actAddFirstBitmap: // | block 4 |
		return m.addBitmap(r.U32())
	case actAllocate:
		return m.allocate(r)
	case actSetFirstFree: // | bit 4 |
		m.set(firstFreeAt, r.U32())
	case actAddBucket:
		return m.addBucket(r)
	}
	return nil
}

func (m meta) addOverflows(count uint32) error {
	phase := m.get(phaseAt)
	if phase >= maxPhases {
		return errBeyond
	}
	at := overflowsAt + 4*int(phase)
	m.set(at, m.get(at)+count)
	return nil
}

func (m meta) addBitmap(block uint32) error {
	count := m.get(bitmapCountAt)
	if count >= maxBitmaps {
		return errBeyond
	}
	m.set(bitmapsAt+4*int(count), block)
	m.set(bitmapCountAt, count+1)
	return nil
}

// allocate accounts for an overflow page at the file's end, and the bitmap it may need.
//
//	| first free bit 4 | new bitmap's block, or none 4 |
func (m meta) allocate(r *fields.Reader) error {
	m.set(firstFreeAt, r.U32())
	bitmap := r.U32()
	if bitmap == page.NoBlock {
		return m.addOverflows(1)
	}
	if err := m.addBitmap(bitmap); err != nil {
		return err
	}
	return m.addOverflows(2)
}

// What a new bucket changes besides.
const (
	newMasks = 1 << iota
	newPhase
)

// addBucket takes | bucket 4 | changes 1 | [low mask 4, high mask 4] | [phase 4, overflow pages 4] |.
func (m meta) addBucket(r *fields.Reader) error {
	m.set(lastBucketAt, r.U32())
	changes := r.U8()
	if changes&newMasks != 0 {
		m.set(lowMaskAt, r.U32())
		m.set(highMaskAt, r.U32())
	}
	if changes&newPhase != 0 {
		phase := r.U32()
		if phase >= maxPhases {
			return errBeyond
		}
		m.set(phaseAt, phase)
		m.set(overflowsAt+4*int(phase), r.U32())
	}
	return nil
}
