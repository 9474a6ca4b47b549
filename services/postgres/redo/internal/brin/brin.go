// Package brin replays changes to BRIN indexes. A change is one byte of action, and then
// the action's operands.
//
// A regular page holds summaries. A page of the range map holds a TID for each range of
// the table, in what looks like its free space. Each page ends with:
//
//	| unused 4 | flags 2 | kind 2 |
//
// The one flag says that a page is being emptied to become part of the map. It is never
// logged: a page that lacks it is only marked again.
package brin

import (
	"encoding/binary"
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The actions. Stored data depends on their numbers. The first three make a whole page.
const (
	actBuildMeta = iota
	actBuildMap
	actBuildRegular
	actPlace
	actOverwrite
	actVacate
	actPoint
	actExtendMap
)

const (
	kindAt      = 6
	specialSize = 8

	kindMeta    = 0xF091
	kindMap     = 0xF092
	kindRegular = 0xF093

	rangesPerMapPage = (page.Size - page.HeaderSize - specialSize) / page.TIDSize
)

// The metapage's contents:
//
//	| magic 4 | version 4 | pages in a range 4 | last block of the map 4 |
const (
	metaMagic     = 0xA8109CFA
	metaLastMapAt = 12
	metaSize      = 16
)

// kinds has the kind of page that each action makes or needs.
var kinds = [...]uint16{
	actBuildMeta: kindMeta, actExtendMap: kindMeta,
	actBuildMap: kindMap, actPoint: kindMap,
	actBuildRegular: kindRegular, actPlace: kindRegular, actOverwrite: kindRegular, actVacate: kindRegular,
}

var (
	le = binary.LittleEndian

	errRange = errors.New("its range is not in the map")
)

// Apply replays a change.
func Apply(p *page.Page, _ schemas.BlockNumber, change []byte) error {
	r := fields.Read(change)
	action := r.U8()
	if int(action) >= len(kinds) {
		return fields.ErrAction
	}
	if action <= actBuildRegular {
		p.Init(specialSize)
		le.PutUint16(p.Special()[kindAt:], kinds[action])
	} else if err := p.CheckTag(specialSize, kinds[action]); err != nil {
		return err
	}
	if err := apply(p, action, &r); err != nil {
		return err
	}
	return r.Done()
}

func apply(p *page.Page, action uint8, r *fields.Reader) error {
	switch action {
	case actBuildMeta: // | version 4 | pages in a range 4 |
		fields.Writer(p.Reserve(metaSize)[:0]).U32(metaMagic).U32(r.U32()).U32(r.U32())
	case actBuildRegular, actPlace: // | slot 2 | summary |
		slot, summary := int(r.U16()), r.Rest()
		placed, err := p.Place(slot, len(summary))
		copy(placed, summary)
		return err
	case actOverwrite: // | slot 2 | summary |
		return p.Overwrite(int(r.U16()), r.Rest())
	case actVacate: // | slot 2 |
		return p.Vacate(int(r.U16()))
	case actPoint: // | entry 2 | block 4 | slot 2 |
		entry := int(r.U16())
		if entry >= rangesPerMapPage {
			return errRange
		}
		page.TID{Block: r.U32(), Slot: r.U16()}.Put(p.Body()[entry*page.TIDSize:])
	case actExtendMap: // | block 4 |
		if p.HasItems() {
			return page.ErrKind
		}
		// An index from before release 11 has not reserved the contents yet.
		le.PutUint32(p.Reserve(metaSize)[metaLastMapAt:], r.U32())
	}
	return nil
}
