// Package redo replays PostgreSQL's WAL one page at a time, with no server.
//
// Ingest cuts a record into changes, one for each page, with AppendChange. A reader
// later brings a page up to date with Apply. A change is a stored format:
//
//	| format 1 | resource manager 1 | action and operands, as that manager lays them out |
//
// It says what to do to the page, whichever release logged it, so only AppendChange
// knows the releases' record layouts. It has no checksum: the layer that holds it does.
package redo

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/gist"
	"github.com/pgvarve/varve/services/postgres/redo/internal/image"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	changeFormat     = 1
	changeHeaderSize = 2
)

// AppendChange appends to dst the part of rec that rec.Blocks[blockIndex] needs.
//
// A change that stands alone makes the whole page. Any other needs the page as it was,
// which is all zeros if the log has never written it: a visibility-map page starts so.
// If the record leaves the page as it is, as a hint with no image does, nothing is
// appended, and there is nothing to store.
//
// A record that cannot be replayed gives a CodeBroken error that names it.
func AppendChange(dst []byte, rec *wal.Record, blockIndex int) (change []byte, standsAlone bool, err error) {
	if blockIndex < 0 || blockIndex >= len(rec.Blocks) {
		return dst, false, schemas.Errorf(schemas.CodeInvalid, "the %s record at %s has no block %d", rec.Name(), rec.Start, blockIndex)
	}
	translate := translatorOf(rec)
	if translate == nil {
		return dst, false, schemas.Errorf(schemas.CodeBroken,
			"cannot replay the %s record at %s: Varve has no redo for that type in PostgreSQL %d; branch from before it",
			rec.Name(), rec.Start, rec.Version)
	}
	b := &rec.Blocks[blockIndex]
	if b.Image.Apply {
		if releaseOf(rec).imageIsEarly(rec, b) {
			return gist.AppendEarlyImage(append(dst, changeFormat, byte(wal.RmgrGist)), rec, b), true, nil
		}
		return image.Append(append(dst, changeFormat, byte(wal.RmgrXLOG)), &b.Image), true, nil
	}
	change, standsAlone, err = translate(append(dst, changeFormat, byte(rec.Rmgr)), rec, b)
	if err == nil && standsAlone != b.WillInit {
		err = errInitMismatch
	}
	if err != nil {
		return dst, false, schemas.Errorf(schemas.CodeBroken, "cannot replay the %s record at %s on block %d of %s: %w; branch from before it",
			rec.Name(), rec.Start, b.Number, b.Rel, err)
	}
	if len(change) == len(dst)+changeHeaderSize {
		return dst, false, nil
	}
	return change, standsAlone, nil
}

// Apply replays a change on the page with the given number, and stamps it with lsn, the
// end of the change's record. An empty change does nothing.
//
// Apply keeps no state, allocates only to report an error, and never reaches outside
// the page, whatever its input. After an error the page holds nothing of use. It leaves
// the checksum stale: see SetChecksum.
func Apply(pageBytes []byte, block schemas.BlockNumber, lsn schemas.LSN, change []byte) error {
	if len(pageBytes) != page.Size {
		return schemas.Errorf(schemas.CodeInvalid, "a page has %d bytes, not %d", page.Size, len(pageBytes))
	}
	if len(change) == 0 {
		return nil
	}
	apply, err := applierOf(change)
	p := (*page.Page)(pageBytes)
	if err == nil {
		err = apply(p, block, change[changeHeaderSize:])
	}
	if err != nil {
		return schemas.Errorf(schemas.CodeBroken, "cannot replay the change at %s on block %d: %w", lsn, block, err)
	}
	// An image may be of a page that was never used, which has to stay all zeros.
	if !p.IsNew() {
		p.SetLSN(lsn)
	}
	return nil
}

// SetChecksum stores in a page the checksum that a cluster with data checksums expects
// at that block. It leaves alone a page that was never used, and a slice that is not
// one page long.
func SetChecksum(pageBytes []byte, block schemas.BlockNumber) {
	if len(pageBytes) == page.Size {
		(*page.Page)(pageBytes).SetChecksum(block)
	}
}
