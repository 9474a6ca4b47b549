package fields

import "github.com/pgvarve/varve/services/postgres/wal"

// Role appends the change for one block of a record, whose data it is given.
type Role func(w Writer, rec *wal.Record, data []byte) (Writer, error)

// Roles translates a record type by the roles of its blocks, in the order of their IDs.
// A change stands alone if its first action is numbered lastBuild or less.
func Roles(lastBuild uint8, byID ...Role) Translator {
	return func(w Writer, rec *wal.Record, b *wal.Block) (Writer, bool, error) {
		if int(b.ID) >= len(byID) {
			return w, false, ErrBlock
		}
		change, err := byID[b.ID](w, rec, b.Data)
		return change, err == nil && len(change) > len(w) && change[len(w)] <= lastBuild, err
	}
}

// Imaged is the role of a block that is always logged as an image. A Translator sees it
// only if the image is missing.
func Imaged(w Writer, _ *wal.Record, _ []byte) (Writer, error) { return w, ErrImage }

// NumberOf returns the number of the record's block with the given ID.
func NumberOf(rec *wal.Record, id uint8) (uint32, error) {
	b := rec.Block(id)
	if b == nil {
		return 0, ErrBlock
	}
	return uint32(b.Number), nil
}
