// Package layer stores versions of keys: in memory while they arrive, and then in
// immutable files. Image and delta layers share one file format.
//
//	file     | preamble | data and index blocks | root block | root size 4 |
//	preamble | magic 8 | format version 4 |
//	block    | payload, compressed as the codec says | codec 1 |
//	data     | entry | entry | ...      by key, and then newest first
//	entry    | kind and flags 1 | key 18, if it changes | LSN 8 | size varint | data |
//	index    | pointer | pointer | ...  to data blocks
//	root     | file id 8 | name | pointer | pointer | ...  to index blocks
//	pointer  | first key 18 | last key 18 | last LSN 8 | offset 8 | size 4 | CRC-32C 4 |
//
// A block's checksum is in the pointer to it, and the root's is in the layer's Info.
// So a block from another place or another file is caught too.
package layer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"sort"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

const (
	magic         = "VARVELYR"
	formatVersion = 1
	preambleSize  = len(magic) + 4
	trailerSize   = 4

	codecNone = 0
	codecS2   = 1 // Only data blocks are compressed.

	dataBlockSize    = 16 << 10 // A block ends with the entry that takes it past this.
	pointersPerIndex = 128
	pointerSize      = 2*schemas.KeySize + 8 + 8 + 4 + 4

	flagNewKey = 0x80
	lsnSize    = 8
)

// ErrDamaged marks a file that is not what was written.
var ErrDamaged = errors.New("damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func damaged(name Name, format string, args ...any) error {
	return schemas.Errorf(schemas.CodeBroken, "layer %s is %w: %s", name, ErrDamaged, fmt.Sprintf(format, args...))
}

// pointer locates a block, and bounds the entries under it.
type pointer struct {
	firstKey, lastKey schemas.Key
	lastLSN           schemas.LSN
	offset            int64
	size, checksum    uint32
}

func (p *pointer) append(buf []byte) []byte {
	buf = append(append(buf, p.firstKey[:]...), p.lastKey[:]...)
	buf = binary.BigEndian.AppendUint64(buf, uint64(p.lastLSN))
	buf = binary.BigEndian.AppendUint64(buf, uint64(p.offset))
	buf = binary.BigEndian.AppendUint32(buf, p.size)
	return binary.BigEndian.AppendUint32(buf, p.checksum)
}

// reaches reports whether the block ends at or after the newest version of key that
// a read at lsn can see.
func (p *pointer) reaches(key *schemas.Key, lsn schemas.LSN) bool {
	order := bytes.Compare(p.lastKey[:], key[:])
	return order > 0 || order == 0 && p.lastLSN <= lsn
}

func parsePointers(raw []byte) []pointer {
	pointers, f := make([]pointer, len(raw)/pointerSize), wire.NewFields(raw)
	for i := range pointers {
		pointers[i] = pointer{
			firstKey: schemas.Key(f.Bytes(schemas.KeySize)), lastKey: schemas.Key(f.Bytes(schemas.KeySize)),
			lastLSN: schemas.LSN(f.Uint64()), offset: int64(f.Uint64()), size: f.Uint32(), checksum: f.Uint32(),
		}
	}
	return pointers
}

// search returns the first of pointers that reaches key at lsn, or their number.
func search(pointers []pointer, key *schemas.Key, lsn schemas.LSN) int {
	return sort.Search(len(pointers), func(i int) bool { return pointers[i].reaches(key, lsn) })
}
