package redo

import (
	"errors"
	"fmt"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/brin"
	"github.com/pgvarve/varve/services/postgres/redo/internal/btree"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/generic"
	"github.com/pgvarve/varve/services/postgres/redo/internal/gin"
	"github.com/pgvarve/varve/services/postgres/redo/internal/gist"
	"github.com/pgvarve/varve/services/postgres/redo/internal/hash"
	"github.com/pgvarve/varve/services/postgres/redo/internal/heap"
	"github.com/pgvarve/varve/services/postgres/redo/internal/image"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/redo/internal/sequence"
	"github.com/pgvarve/varve/services/postgres/redo/internal/spgist"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// A resource manager joins with one entry in appliers, and one for each release.

// appliers replay stored changes. What one accepts can only ever grow.
var appliers = [256]applier{
	wal.RmgrXLOG:     image.Apply,
	wal.RmgrHeap:     heap.Apply,
	wal.RmgrHeap2:    heap.Apply,
	wal.RmgrBtree:    btree.Apply,
	wal.RmgrHash:     hash.Apply,
	wal.RmgrGin:      gin.Apply,
	wal.RmgrGist:     gist.Apply,
	wal.RmgrSPGist:   spgist.Apply,
	wal.RmgrBRIN:     brin.Apply,
	wal.RmgrSequence: sequence.Apply,
	wal.RmgrGeneric:  generic.Apply,
}

// releases is the one place where redo depends on PostgreSQL's version.
var releases = [...]release{{
	version: 15,
	records: [256]*fields.Translators{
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
}}

type applier func(p *page.Page, block schemas.BlockNumber, operands []byte) error

type release struct {
	version schemas.PGVersion
	records [256]*fields.Translators // By resource manager.
	// mapClears returns the bits that a record clears for its blocks with IDs 0 and 1.
	mapClears func(rec *wal.Record) [2]uint8
	// imageIsEarly picks out the GiST pages that the server changes after taking their image.
	imageIsEarly func(rec *wal.Record, b *wal.Block) bool
}

var errInitMismatch = errors.New("its type and its flags disagree on whether the page is built anew")

func releaseOf(rec *wal.Record) *release {
	for i := range releases {
		if releases[i].version == rec.Version {
			return &releases[i]
		}
	}
	return nil
}

// translatorOf returns nil for a record that cannot be replayed.
func translatorOf(rec *wal.Record) fields.Translator {
	r := releaseOf(rec)
	if r == nil || r.records[rec.Rmgr] == nil {
		return nil
	}
	return r.records[rec.Rmgr][rec.Op()>>4]
}

func applierOf(change []byte) (applier, error) {
	if format := change[0]; format != changeFormat {
		return nil, fmt.Errorf("it has format %d, and this Varve reads format %d; upgrade Varve", format, changeFormat)
	}
	if len(change) < changeHeaderSize {
		return nil, fields.ErrLength
	}
	rmgr := wal.Rmgr(change[1])
	if appliers[rmgr] == nil {
		return nil, fmt.Errorf("this Varve has no redo for %s; upgrade Varve", rmgr)
	}
	return appliers[rmgr], nil
}
