package layer

import (
	"slices"
	"sync/atomic"

	"github.com/maypok86/otter/v2"
)

const (
	// A data block is kept once small reads have unpacked it this often. An endpoint reads
	// a page only once, so what repeats is sizes, and the pages that branches share. Keeping
	// every block would cost a scan an allocation for each, and push those out.
	hotAfter     = 4
	maxSmallRead = 16 // Keys.
	sightingBits = 12
)

// Cache keeps the index blocks that were read lately, and the data blocks that are read
// again and again, for all of a process's files. The rest is left to the operating system.
type Cache struct {
	indexes *otter.Cache[blockKey, []pointer]
	data    *otter.Cache[blockKey, []byte]
	// A sighting is a block's hash, with a count in its low byte. A lost update only delays a block.
	sightings [1 << sightingBits]atomic.Uint64
}

type blockKey struct {
	file   uint64
	offset int64
}

// NewCache returns a cache of at most about size bytes.
func NewCache(size int64) *Cache {
	half := uint64(max(size/2, 1))
	return &Cache{
		indexes: otter.Must(&otter.Options[blockKey, []pointer]{
			MaximumWeight: half,
			Weigher:       func(_ blockKey, block []pointer) uint32 { return uint32((len(block) + 1) * pointerSize) },
		}),
		data: otter.Must(&otter.Options[blockKey, []byte]{
			MaximumWeight: half,
			Weigher:       func(_ blockKey, block []byte) uint32 { return uint32(len(block) + pointerSize) },
		}),
	}
}

// sight counts one more read of a block, and reports whether that makes it hot.
func (c *Cache) sight(key blockKey) bool {
	const golden, countMask = 0x9E3779B97F4A7C15, 0xFF
	hash := (key.file + uint64(key.offset)) * golden &^ countMask
	slot := &c.sightings[hash>>(64-sightingBits)]
	seen := slot.Load()
	if seen&^countMask != hash {
		seen = hash
	}
	slot.Store(min(seen+1, hash+hotAfter))
	return seen+1 >= hash+hotAfter
}

// dataFor returns a data block's entries. Unless cached is set, they are q's last take of scratch.
func (f *File) dataFor(q *Query, at *pointer) (entries []byte, cached bool, err error) {
	key, small := blockKey{f.info.ID, at.offset}, len(q.slots) <= maxSmallRead
	if small {
		if entries, cached = f.cache.data.GetIfPresent(key); cached {
			return entries, true, nil
		}
	}
	entries, err = f.readData(at, &q.stored, q.scratch.take)
	if err == nil && small && len(entries) <= scratchChunkSize && f.cache.sight(key) {
		f.cache.data.Set(key, slices.Clone(entries))
	}
	return entries, false, err
}
