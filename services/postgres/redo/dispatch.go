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

// A resource manager joins with one entry in appliers, and one in releases.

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

type applier func(p *page.Page, block schemas.BlockNumber, operands []byte) error

var errInitMismatch = errors.New("its type and its flags disagree on whether the page is built anew")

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
