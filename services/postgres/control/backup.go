package control

import (
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
)

// ConsistentAt returns the minimum recovery point: the LSN that replay must reach before
// the files can be trusted. It is zero on a primary.
func (f *File) ConsistentAt() schemas.LSN {
	return schemas.LSN(binary.LittleEndian.Uint64(f.Recovery[:]))
}

// SetConsistentAt sets it.
func (f *File) SetConsistentAt(lsn schemas.LSN) {
	binary.LittleEndian.PutUint64(f.Recovery[:], uint64(lsn))
}
