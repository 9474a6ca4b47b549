// Package generic replays the records of extensions' access methods, such as bloom. A
// change is the record's own list of byte ranges:
//
//	| count 2 | count times: offset 2, length 2, bytes |
package generic

import (
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

var errRange = errors.New("it writes past the end of the page")

// Records15 translates the one record type.
var Records15 = fields.Translators{translate}

// translate counts the ranges. Even with none, the page gets a new LSN.
func translate(w fields.Writer, _ *wal.Record, b *wal.Block) (fields.Writer, bool, error) {
	r := fields.Read(b.Data)
	var count uint16
	for ; r.Len() > 0; count++ {
		readRange(&r)
	}
	return w.U16(count).Bytes(b.Data), false, r.Err()
}

func readRange(r *fields.Reader) (offset int, data []byte) {
	offset = int(r.U16())
	return offset, r.Bytes(int(r.U16()))
}

// Apply overwrites the ranges.
func Apply(p *page.Page, _ schemas.BlockNumber, operands []byte) error {
	r := fields.Read(operands)
	for range r.U16() {
		offset, data := readRange(&r)
		if offset+len(data) > page.Size {
			return errRange
		}
		copy(p[offset:], data)
	}
	if err := r.Done(); err != nil || p.IsNew() {
		return err
	}
	if err := p.Check(); err != nil {
		return err
	}
	// The ranges leave out the free space, which the server zeroes too.
	clear(p.Free())
	return nil
}
