package heap

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/redo/internal/page"
)

// Bits of a delete's manner.
const (
	deleteKills = 1 << iota // It takes back a speculative insert.
	deleteMoves             // The row went to another partition of its table.
)

// movedAway is the next version of a row that went to another partition.
var movedAway = page.TID{Block: 0xFFFFFFFF, Slot: 0xFFFD}

var errResize = errors.New("an update in place changes the tuple's length")

// hold records a claim in its tuple.
func (t target) hold(c claim) (tuple, error) {
	held, err := t.tuple(c.slot)
	if err == nil {
		held.setMode(c.mode)
		held.setXmax(c.xmax)
	}
	return held, err
}

// end makes a tuple one that transaction xid has deleted, or replaced by next.
func (t target) end(xid uint32, c claim, hot bool, next page.TID) (tuple, error) {
	old, err := t.hold(c)
	if err != nil {
		return nil, err
	}
	old.editBits(shapeAt, hotUpdated, bitIf[uint16](hot, hotUpdated))
	old.resetCommand()
	old.setNext(next)
	t.MarkPrunable(xid)
	return old, nil
}

// delete takes | xid 4 | claim 7 | manner 1 |.
func (t target) delete(r *fields.Reader) error {
	xid, c, manner := r.U32(), readClaim(r), r.U8()
	old, err := t.tuple(c.slot)
	if err != nil {
		return err
	}
	if manner&deleteKills != 0 {
		// With no inserter the tuple is dead to all at once, and needs no deleter.
		old.setXmin(0)
		c.xmax = le.Uint32(old[xmaxAt:])
	}
	next := t.tid(c.slot)
	if manner&deleteMoves != 0 {
		next = movedAway
	}
	_, err = t.end(xid, c, false, next)
	return err
}

// updateOld takes | xid 4 | claim 7 | new block 4 | new slot 2 |.
func (t target) updateOld(r *fields.Reader) error {
	_, err := t.end(r.U32(), readClaim(r), false, page.TID{Block: r.U32(), Slot: r.U16()})
	return err
}

// lock takes | claim 7 |.
func (t target) lock(r *fields.Reader) error {
	c := readClaim(r)
	locked, err := t.hold(c)
	if err != nil {
		return err
	}
	locked.resetCommand()
	if locked.onlyLocked() {
		// Any next version is from an update that aborted.
		locked.editBits(shapeAt, hotUpdated, 0)
		locked.setNext(t.tid(c.slot))
	}
	return nil
}

// lockUpdated takes | claim 7 |, on a later version of the row that was locked.
func (t target) lockUpdated(r *fields.Reader) error {
	_, err := t.hold(readClaim(r))
	return err
}

// confirm takes | slot 2 |, of a speculative insert that now stands.
func (t target) confirm(r *fields.Reader) error {
	slot := r.U16()
	inserted, err := t.tuple(slot)
	if err == nil {
		inserted.setNext(t.tid(slot))
	}
	return err
}

// overwrite takes | slot 2 | data |.
func (t target) overwrite(r *fields.Reader) error {
	old, err := t.tuple(r.U16())
	if err != nil {
		return err
	}
	data, err := old.data()
	if err != nil {
		return err
	}
	if len(data) != r.Len() {
		return errResize
	}
	copy(data, r.Rest())
	return nil
}
