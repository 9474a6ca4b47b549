// Package sequence replays sequences. A record holds the page's only tuple, and the
// change is that tuple.
package sequence

import (
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	magic        = 0x1717 // All of the special space.
	magicSize    = 4
	relationSize = 12
)

// Records15 translates the one record type.
var Records15 = fields.Translators{translate}

// translate reads | relation 12 | tuple |.
func translate(w fields.Writer, rec *wal.Record, _ *wal.Block) (fields.Writer, bool, error) {
	if len(rec.Main) <= relationSize {
		return w, false, fields.ErrLength
	}
	return w.Bytes(rec.Main[relationSize:]), true, nil
}

// Apply builds the page anew.
func Apply(p *page.Page, _ schemas.BlockNumber, tuple []byte) error {
	if len(tuple) == 0 {
		return fields.ErrLength
	}
	p.Init(magicSize)
	binary.LittleEndian.PutUint32(p.Special(), magic)
	_, err := p.Append(tuple)
	return err
}
