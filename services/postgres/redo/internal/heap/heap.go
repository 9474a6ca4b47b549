// Package heap replays changes to tables and their visibility maps: the Heap and Heap2
// records. A change is one byte, of an action and page flags, and then the action's
// operands, which are drawn above its function.
package heap

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// The actions. Stored data depends on their numbers.
const (
	actFlagsOnly = iota
	actInsert
	actInsertMany
	actDelete
	actUpdate    // Both versions are on this page.
	actUpdateOld // The new version is on another page.
	actUpdateNew // The old version is on another page.
	actConfirm
	actLock
	actLockUpdated
	actOverwrite
	actPrune
	actVacuum
	actFreeze
	actSetMapBits   // The page is the visibility map's.
	actClearMapBits // So is this one.
	actFreezeGroups

	actionMask = 0x1F
)

// The page flags.
const (
	setVisible   = 0x20
	clearVisible = 0x40
	fresh        = 0x80 // Start from an empty page.
)

// Apply replays a change.
func Apply(p *page.Page, block schemas.BlockNumber, change []byte) error {
	r := fields.Read(change)
	first := r.U8()
	action := first & actionMask
	// The server extends a visibility map without logging it.
	if first&fresh != 0 || (action == actSetMapBits || action == actClearMapBits) && p.IsNew() {
		p.Init(0)
	} else if err := p.CheckKind(0); err != nil {
		return err
	}
	if first&(setVisible|clearVisible) != 0 {
		p.SetFlag(page.AllVisible, first&setVisible != 0)
	}
	if err := (target{p, uint32(block)}).apply(action, &r); err != nil {
		return err
	}
	return r.Done()
}

// target is a page that knows its number, which its tuples point back to.
type target struct {
	*page.Page
	block uint32
}

func (t target) apply(action uint8, r *fields.Reader) error {
	switch action {
	case actFlagsOnly:
		return nil
	case actInsert:
		return t.insert(r)
	case actInsertMany:
		return t.insertMany(r)
	case actDelete:
		return t.delete(r)
	case actUpdate:
		return t.update(r)
	case actUpdateOld:
		return t.updateOld(r)
	case actUpdateNew:
		return t.updateNew(r)
	case actConfirm:
		return t.confirm(r)
	case actLock:
		return t.lock(r)
	case actLockUpdated:
		return t.lockUpdated(r)
	case actOverwrite:
		return t.overwrite(r)
	case actPrune:
		return t.prune(r)
	case actVacuum:
		return t.vacuum(r)
	case actFreeze:
		return t.freeze(r)
	case actSetMapBits:
		return t.setMapBits(r)
	case actClearMapBits:
		return t.clearMapBits(r)
	case actFreezeGroups:
		return t.freezeGroups(r)
	}
	return fields.ErrAction
}

func (t target) tid(slot uint16) page.TID { return page.TID{Block: t.block, Slot: slot} }

func (t target) tuple(slot uint16) (tuple, error) { return t.Item(int(slot), tupleHeaderSize) }
