package layer

import (
	"slices"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// MaxRun bounds the keys of one Query.
const MaxRun = 128

const (
	scratchChunkSize = 256 << 10
	// A pooled Query keeps no more than this of what a deep read made it allocate.
	keptChunks   = 8
	keptVersions = 1024
)

// Query gathers the versions of a run of keys, from the newest layer to the oldest,
// until each key has one that needs no earlier version.
//
// Layers come by their last LSN, falling, and may overlap. A delta layer has every
// version of its keys in its range, so of the next only older versions count.
type Query struct {
	// LSN hides later versions. It falls when the query passes a branch point.
	LSN schemas.LSN

	first   schemas.Key
	slots   []slot
	scratch scratch
	inRun   bool   // The file in hand is a spilled run, which overlaps nothing and may end within an LSN.
	stored  []byte // A block as its file has it.
}

type slot struct {
	versions []kv.Version // Newest first.
	whole    bool
	marked   int // How many versions came from the layers before this one.
}

var queries = sync.Pool{New: func() any { return &Query{slots: make([]slot, MaxRun)} }}

// NewQuery returns a Query of count keys, whose blocks rise by one from first's.
func NewQuery(first schemas.Key, count int, lsn schemas.LSN) *Query {
	q := queries.Get().(*Query)
	q.first, q.slots, q.LSN = first, q.slots[:count], lsn
	return q
}

// Release ends the use of q, and of the versions that it returned.
func (q *Query) Release() {
	for i := range q.slots {
		versions := q.slots[i].versions
		if cap(versions) > keptVersions {
			versions = nil
		}
		clear(versions) // Or the pool would keep flushed layers' memory alive.
		q.slots[i] = slot{versions: versions[:0]}
	}
	if q.scratch.reset(); cap(q.stored) > scratchChunkSize {
		q.stored = nil
	}
	queries.Put(q)
}

// Key returns the run's i-th key.
func (q *Query) Key(i int) schemas.Key {
	return q.first.WithBlock(q.first.Block() + schemas.BlockNumber(i))
}

// Needed returns the range of keys that still need older versions, if any do.
func (q *Query) Needed() (KeyRange, bool) {
	low, high := 0, len(q.slots)-1
	for low <= high && q.slots[low].whole {
		low++
	}
	if low > high {
		return KeyRange{}, false
	}
	for q.slots[high].whole {
		high--
	}
	return KeyRange{Start: q.Key(low), End: q.Key(high).Next()}, true
}

// Take returns the i-th key's versions, oldest first. Call it once, at the end.
func (q *Query) Take(i int) []kv.Version {
	slices.Reverse(q.slots[i].versions)
	return q.slots[i].versions
}

// add gives a key its next older version, and reports whether that was the last needed.
func (q *Query) add(i int, v kv.Version) bool {
	s := &q.slots[i]
	s.versions, s.whole = append(s.versions, v), v.Kind != kv.Delta
	return s.whole
}

// wants reports whether the layer in hand may give the i-th key a version at lsn.
func (q *Query) wants(i int, lsn schemas.LSN) bool {
	s := &q.slots[i]
	return lsn <= q.LSN && (s.marked == 0 || q.inRun || lsn < s.versions[s.marked-1].LSN)
}

// enter starts on a layer. An image takes the place of the changes that it includes,
// since what those changed may have been collected.
func (q *Query) enter(name *Name) {
	q.inRun = name.Start == 0
	for i := range q.slots {
		s := &q.slots[i]
		if n := len(s.versions); name.Image && n > 0 && !s.whole && name.Keys.Contains(q.Key(i)) {
			for n > 0 && s.versions[n-1].LSN <= name.Start {
				n--
			}
			s.versions = slices.Delete(s.versions, n, len(s.versions))
		}
		s.marked = len(s.versions)
	}
}

// leave ends a layer. A key that an image covers has no earlier version.
func (q *Query) leave(name *Name) {
	if !name.Image {
		return
	}
	for i := range q.slots {
		if s := &q.slots[i]; !s.whole {
			s.whole = name.Keys.Contains(q.Key(i))
		}
	}
}

// Skip stands for collecting from a layer that has none of the keys that q needs.
func (q *Query) Skip(name *Name) {
	q.enter(name)
	q.leave(name)
}

// rewind forgets what was added since enter.
func (q *Query) rewind() {
	for i := range q.slots {
		if s := &q.slots[i]; len(s.versions) > s.marked {
			s.versions, s.whole = slices.Delete(s.versions, s.marked, len(s.versions)), false
		}
	}
}

// scratch holds the data blocks that a query's versions point into.
type scratch struct {
	chunks     [][]byte
	at         int // The chunk being filled.
	used, last int // Its bytes in use, and how many of them the last take added.
}

func (s *scratch) take(size int) []byte {
	if s.last = 0; size > scratchChunkSize {
		return make([]byte, size)
	}
	if s.used+size > scratchChunkSize {
		s.at, s.used = s.at+1, 0
	}
	if s.at == len(s.chunks) {
		s.chunks = append(s.chunks, make([]byte, scratchChunkSize))
	}
	s.used, s.last = s.used+size, size
	return s.chunks[s.at][s.used-size : s.used]
}

// giveBack undoes the last take.
func (s *scratch) giveBack() { s.used, s.last = s.used-s.last, 0 }

func (s *scratch) reset() {
	*s = scratch{chunks: slices.Delete(s.chunks, min(keptChunks, len(s.chunks)), len(s.chunks))}
}
