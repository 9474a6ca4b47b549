// Package page edits PostgreSQL's slotted pages.
//
//	| header 24 | line pointers -> |  free  | <- items | special space |
//	                             lower    upper     special
//
//	header: | LSN 8 | checksum 2 | flags 2 | lower 2 | upper 2 | special 2 | size, version 2 | prune xid 4 |
//
// A page is untrusted until Check has passed or Init has run. From then on every method
// keeps header <= lower <= upper <= special <= Size, and checks each line pointer that
// it follows.
package page

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

// Sizes in bytes.
const (
	Size       = schemas.PageSize
	HeaderSize = 24
	alignment  = 8
)

// Where the fields of the header start.
const (
	lsnHighAt  = 0
	lsnLowAt   = 4
	checksumAt = 8
	flagsAt    = 10
	lowerAt    = 12
	upperAt    = 14
	specialAt  = 16
	versionAt  = 18
	pruneXIDAt = 20
)

const (
	layoutVersion = 4
	tagAt         = Size - 2
)

// ErrKind says that a page is not of the kind that a change was made for.
var ErrKind = errors.New("the page is of another kind")

// Flag is a bit of the header's flags.
type Flag uint16

// The flags.
const (
	HasFreeSlots Flag = 1 << iota
	Full
	AllVisible
)

var le = binary.LittleEndian

// Page is one page, edited in place.
type Page [Size]byte

// Align rounds a size up to the boundary on which items start.
func Align(size int) int { return (size + alignment - 1) &^ (alignment - 1) }

func (p *Page) get(at int) int { return int(le.Uint16(p[at:])) }
func (p *Page) set(at, v int)  { le.PutUint16(p[at:], uint16(v)) }
func (p *Page) lower() int     { return p.get(lowerAt) }
func (p *Page) upper() int     { return p.get(upperAt) }
func (p *Page) special() int   { return p.get(specialAt) }

// Init makes an empty page, with room for specialSize bytes at its end.
func (p *Page) Init(specialSize int) {
	clear(p[:])
	p.set(lowerAt, HeaderSize)
	p.set(upperAt, Size-Align(specialSize))
	p.set(specialAt, Size-Align(specialSize))
	p.set(versionAt, Size|layoutVersion)
}

// IsNew reports whether the page was never initialised.
func (p *Page) IsNew() bool { return p.upper() == 0 }

// Check fails unless the header's bounds are in order.
func (p *Page) Check() error {
	lower, upper, special := p.lower(), p.upper(), p.special()
	if lower < HeaderSize || lower > upper || upper > special || special > Size {
		return fmt.Errorf("the page's bounds are out of order: lower %d, upper %d, special %d", lower, upper, special)
	}
	return nil
}

// CheckKind is like Check, and demands the special space that Init(specialSize) leaves.
func (p *Page) CheckKind(specialSize int) error {
	if err := p.Check(); err != nil {
		return err
	}
	if size := Size - p.special(); size != Align(specialSize) {
		return fmt.Errorf("%w: its special space has %d bytes, not %d", ErrKind, size, Align(specialSize))
	}
	return nil
}

// CheckTag is like CheckKind, for an access method that ends each page with a tag.
func (p *Page) CheckTag(specialSize int, tag uint16) error {
	if err := p.CheckKind(specialSize); err != nil {
		return err
	}
	if p.get(tagAt) != int(tag) {
		return ErrKind
	}
	return nil
}

// Special returns the space that belongs to the access method.
func (p *Page) Special() []byte { return p[p.special():] }

// Free returns the space between the line pointers and the items.
func (p *Page) Free() []byte { return p[p.lower():p.upper()] }

// Reserve turns the first size bytes after the header of an empty page into plain
// contents, in place of line pointers, and returns them.
func (p *Page) Reserve(size int) []byte {
	p.set(lowerAt, HeaderSize+size)
	return p[HeaderSize : HeaderSize+size]
}

// Body returns all between the header and the special space, for a page that keeps
// something other than items there.
func (p *Page) Body() []byte { return p[HeaderSize:p.special():p.special()] }

// Reserved returns the start of Body that is in use: see Reserve.
func (p *Page) Reserved() []byte { return p[HeaderSize:p.lower():p.lower()] }

// HasItems reports whether items take up any of the page.
func (p *Page) HasItems() bool { return p.upper() != p.special() }

// SetPruneXID overwrites the header's transaction id, for which GIN has its own use.
func (p *Page) SetPruneXID(xid uint32) { le.PutUint32(p[pruneXIDAt:], xid) }

// SetLSN stamps the page.
func (p *Page) SetLSN(lsn schemas.LSN) {
	le.PutUint32(p[lsnHighAt:], uint32(lsn>>32))
	le.PutUint32(p[lsnLowAt:], uint32(lsn))
}

// SetFlag turns a flag on or off.
func (p *Page) SetFlag(flag Flag, on bool) {
	flags := p.get(flagsAt) &^ int(flag)
	if on {
		flags |= int(flag)
	}
	p.set(flagsAt, flags)
}

// MarkPrunable notes that pruning may pay once xid has ended. The oldest such
// transaction is kept, in the circular order of transaction ids.
func (p *Page) MarkPrunable(xid uint32) {
	if oldest := le.Uint32(p[pruneXIDAt:]); oldest == 0 || int32(xid-oldest) < 0 {
		le.PutUint32(p[pruneXIDAt:], xid)
	}
}
