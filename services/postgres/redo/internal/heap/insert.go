package heap

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
)

var errBorrow = errors.New("the new version borrows more data than the old one has")

// birth is where a new tuple goes, and who owns it.
type birth struct {
	xmin, xmax uint32
	slot       uint16
}

// add makes a tuple out of logged: the end of its header, its nulls and its data. The
// tuple is longer by spare bytes, which the caller fills.
func (t target) add(b birth, logged []byte, spare int) (tuple, error) {
	if len(logged) < loggedHeaderSize {
		return nil, fields.ErrLength
	}
	item, err := t.Place(int(b.slot), shapeAt+len(logged)+spare)
	if err != nil {
		return nil, err
	}
	added := tuple(item)
	copy(added[shapeAt:], logged)
	added.setXmin(b.xmin)
	added.setXmax(b.xmax)
	added.resetCommand()
	added.setNext(t.tid(b.slot))
	return added, nil
}

// insert takes | xid 4 | slot 2 | logged tuple |.
func (t target) insert(r *fields.Reader) error {
	_, err := t.add(birth{xmin: r.U32(), slot: r.U16()}, r.Rest(), 0)
	return err
}

// insertMany takes | xid 4 | and then, for each tuple, | slot 2 | length 2 | logged tuple |.
func (t target) insertMany(r *fields.Reader) error {
	for xid := r.U32(); r.Len() > 0; {
		if _, err := t.add(birth{xmin: xid, slot: r.U16()}, r.Bytes(int(r.U16())), 0); err != nil {
			return err
		}
	}
	return nil
}

// updateNew takes | xid 4 | xmax 4 | slot 2 | logged tuple |.
func (t target) updateNew(r *fields.Reader) error {
	_, err := t.add(birth{xmin: r.U32(), xmax: r.U32(), slot: r.U16()}, r.Rest(), 0)
	return err
}

// update takes the operands below. The logged tuple leaves out a prefix and a suffix of
// its data, which it shares with the old version.
//
//	| xid 4 | claim 7 | hot 1 | new xmax 4 | new slot 2 | prefix 2 | suffix 2 | logged tuple |
func (t target) update(r *fields.Reader) error {
	xid, c, hot := r.U32(), readClaim(r), r.U8() != 0
	b := birth{xmin: xid, xmax: r.U32(), slot: r.U16()}
	prefix, suffix := int(r.U16()), int(r.U16())
	old, err := t.end(xid, c, hot, t.tid(b.slot))
	if err != nil {
		return err
	}
	added, err := t.add(b, r.Rest(), prefix+suffix)
	if err != nil {
		return err
	}
	return added.borrow(old, prefix, suffix)
}

// borrow puts the ends of old's data around t's, which has room for them at its end.
func (t tuple) borrow(old tuple, prefix, suffix int) error {
	from, err := old.data()
	if err != nil {
		return err
	}
	to, err := t.data()
	if err != nil {
		return err
	}
	if prefix+suffix > min(len(from), len(to)) {
		return errBorrow
	}
	copy(to[prefix:len(to)-suffix], to)
	copy(to, from[:prefix])
	copy(to[len(to)-suffix:], from[len(from)-suffix:])
	return nil
}
