// Package image restores whole-page images, from a record of any resource manager. An
// image is stored as it was logged, still compressed.
//
//	| compression 1 | hole offset 2 | hole length 2 | the page, less its hole |
package image

import (
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The XLOG records that have blocks.
const (
	opHint  = 0xA
	opImage = 0xB
)

var errHole = errors.New("its image's hole is outside the page")

// Records15 translates the blocks of XLOG records that came without an image.
var Records15 = fields.Translators{
	// With full_page_writes off, a hint is logged bare. It changes nothing that matters.
	opHint: func(w fields.Writer, _ *wal.Record, _ *wal.Block) (fields.Writer, bool, error) {
		return w, false, nil
	},
	opImage: func(w fields.Writer, _ *wal.Record, _ *wal.Block) (fields.Writer, bool, error) {
		return w, false, fields.ErrImage
	},
}

// Append appends the operands that restore im.
func Append(w fields.Writer, im *wal.Image) fields.Writer {
	return w.U8(uint8(im.Compression)).U16(im.HoleOffset).U16(im.HoleLength).Bytes(im.Data)
}

// Apply replaces the page with an image.
func Apply(p *page.Page, _ schemas.BlockNumber, operands []byte) error {
	r := fields.Read(operands)
	compression, holeStart, holeLength := wal.Compression(r.U8()), int(r.U16()), int(r.U16())
	if err := r.Err(); err != nil {
		return err
	}
	holeEnd := holeStart + holeLength
	if holeEnd > page.Size {
		return errHole
	}
	packed := p[:page.Size-holeLength]
	if err := decompress(packed, r.Rest(), compression); err != nil {
		return err
	}
	copy(p[holeEnd:], packed[holeStart:])
	clear(p[holeStart:holeEnd])
	return nil
}
