package pgdata

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// slru is one of PostgreSQL's paged arrays that outlive a restart.
type slru int

// Stored data depends on these numbers.
const (
	commitLog slru = iota
	multiOffsets
	multiMembers
	commitTimes
	slruCount
)

var slruFolders = [slruCount]string{"pg_xact", "pg_multixact/offsets", "pg_multixact/members", "pg_commit_ts"}

const (
	pagesPerSegment = 32
	xidsPerPage     = schemas.PageSize * xidsPerByte
	offsetSize      = 4
	multisPerPage   = schemas.PageSize / offsetSize

	// Members come in groups: | 4 lock modes, 1 each | 4 XIDs, 4 each |
	membersPerGroup = 4
	memberGroupSize = membersPerGroup * (1 + xidSize)
	membersPerPage  = schemas.PageSize / memberGroupSize * membersPerGroup

	// maxSLRUDeltas bounds the chain of a page in use. Its images cost 8 bytes a commit.
	maxSLRUDeltas = 1024
)

func (s slru) segmentsKey() schemas.Key {
	return clusterKey(firstSegmentsKey + schemas.BlockNumber(s))
}

func (s slru) pageKey(page uint32) schemas.Key {
	return schemas.NewKey(kindSLRUPage, schemas.RelTag{Relation: schemas.OID(s)}, schemas.BlockNumber(page))
}

// slruWriter files changes to one SLRU. It mirrors the two newest pages, which take
// nearly all of them. So it can store an image now and then, and a last one when a
// page falls out of use; a start then reads most pages with no deltas at all.
type slruWriter struct {
	slru     slru
	out      *output
	segments *liveTable
	mirrors  [2]mirror // By page number, modulo 2.
	page     uint32
	change   []byte // To page, and not yet put.
}

type mirror struct {
	page   uint32
	data   []byte // Empty if it mirrors nothing.
	deltas int    // Since the last image.
}

func (w *slruWriter) mirrorFor(page uint32) *mirror { return &w.mirrors[int(page)%len(w.mirrors)] }

// patch gathers the changes to one page into one delta. End each record with flush.
func (w *slruWriter) patch(page uint32, offset int, clearBits, setBits byte) {
	if page != w.page {
		w.flush()
		w.page = page
	}
	if len(w.change) == 0 {
		w.change = append(w.change, opPatch)
	}
	w.change = appendPatch(w.change, offset, clearBits, setBits)
}

func (w *slruWriter) patchNumber(page uint32, offset, size int, value uint64) {
	for i := range size {
		w.patch(page, offset+i, 0xFF, byte(value>>(8*i)))
	}
}

func (w *slruWriter) flush() {
	if len(w.change) == 0 {
		return
	}
	change, key, m := w.change, w.slru.pageKey(w.page), w.mirrorFor(w.page)
	w.change = w.change[:0]
	if !w.exists(w.page) {
		w.zero(w.page)
	} else if len(m.data) == 0 || m.page < w.page {
		w.load(w.page)
	}
	if m.page == w.page && len(m.data) > 0 {
		applyEdit(m.data, change)
		if m.deltas++; m.deltas > maxSLRUDeltas {
			m.deltas = 0
			w.out.put(key, kv.Image, m.data)
			return
		}
	}
	w.out.put(key, kv.Delta, change)
}

func (w *slruWriter) exists(page uint32) bool {
	pages, _ := w.segments.get(uint64(page / pagesPerSegment))
	return page%pagesPerSegment < pages
}

// zero stores a page of zeros, and any that are missing before it in its segment.
func (w *slruWriter) zero(page uint32) {
	m := w.vacate(page)
	*m = mirror{page: page, data: append(m.data, zeroPage[:]...)}
	segment, place := page/pagesPerSegment, page%pagesPerSegment
	pages, _ := w.segments.get(uint64(segment))
	for p := min(pages, place); p <= place; p++ {
		w.out.put(w.slru.pageKey(segment*pagesPerSegment+p), kv.Init, noChange)
	}
	if place >= pages {
		w.segments.set(w.out, uint64(segment), place+1)
	}
}

// load counts the chain that it finds as full, since its length is unknown.
func (w *slruWriter) load(page uint32) {
	m := w.vacate(page)
	data, err := getPages(w.out.ctx, w.out.store, m.data, w.slru.pageKey(page), 1, w.out.lsn)
	w.out.fail(err)
	*m = mirror{page: page, data: data, deltas: maxSLRUDeltas}
}

// vacate empties the mirror that page is to take, and leaves an image of what it held.
func (w *slruWriter) vacate(page uint32) *mirror {
	m := w.mirrorFor(page)
	if len(m.data) > 0 && m.deltas > 0 {
		w.out.put(w.slru.pageKey(m.page), kv.Image, m.data)
	}
	m.data = m.data[:0]
	return m
}

// dropBefore drops the segments that lie wholly in the half of the circle before page.
func (w *slruWriter) dropBefore(page, perPage uint32) {
	cutoff := page * perPage
	w.dropSegments(func(segment uint32) bool {
		first := segment * pagesPerSegment * perPage
		return precedes(first, cutoff) && precedes(first+pagesPerSegment*perPage-1, cutoff)
	})
}

func (w *slruWriter) dropSegments(old func(segment uint32) bool) {
	for segment := range slices.Clone(w.segments.table).all() {
		if old(uint32(segment)) {
			w.segments.remove(w.out, segment)
		}
	}
	for i := range w.mirrors {
		if m := &w.mirrors[i]; !w.exists(m.page) {
			m.data = m.data[:0]
		}
	}
}

func (in *Ingest) zeroSLRUPage(rec *wal.Record, s slru) error {
	f := fields{rest: rec.Main}
	page := f.slruPage(rec.Version)
	if f.short {
		return errMalformed
	}
	if in.cluster == nil {
		return nil
	}
	// A page of offsets may already hold the end of the multixact before it.
	if w := &in.cluster.slrus[s]; s != multiOffsets || !w.exists(page) {
		w.zero(page)
	}
	return nil
}
