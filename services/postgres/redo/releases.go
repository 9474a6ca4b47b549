package redo

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/brin"
	"github.com/pgvarve/varve/services/postgres/redo/internal/btree"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/generic"
	"github.com/pgvarve/varve/services/postgres/redo/internal/gin"
	"github.com/pgvarve/varve/services/postgres/redo/internal/gist"
	"github.com/pgvarve/varve/services/postgres/redo/internal/hash"
	"github.com/pgvarve/varve/services/postgres/redo/internal/heap"
	"github.com/pgvarve/varve/services/postgres/redo/internal/image"
	"github.com/pgvarve/varve/services/postgres/redo/internal/sequence"
	"github.com/pgvarve/varve/services/postgres/redo/internal/spgist"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// releases is the one place where redo depends on PostgreSQL's version, which is its index.
// Each lists what it changed in the one before.
var releases = [...]*release{15: &release15, 16: &release16, 17: &release17, 18: &release18}

type release struct {
	records byManager
	// mapClears returns the bits that a record clears for its blocks with IDs 0 and 1.
	mapClears func(rec *wal.Record) [2]uint8
	// imageIsEarly picks out the GiST pages that the server changes after taking their image.
	imageIsEarly func(rec *wal.Record, b *wal.Block) bool
	vacuumed     func(rec *wal.Record) (slots int, ok bool)
}

type byManager [256]*fields.Translators

var release15 = release{
	records: byManager{
		wal.RmgrXLOG:     &image.Records15,
		wal.RmgrHeap:     &heap.Records15,
		wal.RmgrHeap2:    &heap.MoreRecords15,
		wal.RmgrBtree:    &btree.Records15,
		wal.RmgrHash:     &hash.Records15,
		wal.RmgrGin:      &gin.Records15,
		wal.RmgrGist:     &gist.Records15,
		wal.RmgrSPGist:   &spgist.Records15,
		wal.RmgrBRIN:     &brin.Records15,
		wal.RmgrSequence: &sequence.Records15,
		wal.RmgrGeneric:  &generic.Records15,
	},
	mapClears:    heap.MapClears15,
	imageIsEarly: gist.ImageIsEarly15,
	vacuumed:     heap.Vacuumed15,
}

var release16 = release15.with(release{records: byManager{
	wal.RmgrHeap2:  &heap.MoreRecords16,
	wal.RmgrBtree:  &btree.Records16,
	wal.RmgrHash:   &hash.Records16,
	wal.RmgrGist:   &gist.Records16,
	wal.RmgrSPGist: &spgist.Records16,
}})

var release17 = release16.with(release{
	records: byManager{
		wal.RmgrHeap:  &heap.Records17,
		wal.RmgrHeap2: &heap.MoreRecords17,
		wal.RmgrHash:  &hash.Records17,
	},
	vacuumed: heap.Vacuumed17,
})

var release18 = release17.with(release{records: byManager{
	wal.RmgrBtree: &btree.Records18,
}})

// with takes from changes the records, and the count of vacuumed slots, that it sets.
func (r release) with(changes release) release {
	for rmgr, translators := range changes.records {
		if translators != nil {
			r.records[rmgr] = translators
		}
	}
	if changes.vacuumed != nil {
		r.vacuumed = changes.vacuumed
	}
	return r
}

// releaseOf returns nil for a version that is not known.
func releaseOf(rec *wal.Record) *release {
	if rec.Version < 0 || int(rec.Version) >= len(releases) {
		return nil
	}
	return releases[rec.Version]
}
