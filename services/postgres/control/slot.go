package control

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/pgvarve/varve/schemas"
)

const (
	slotMagic = 0x1051CA1
	nameSize  = 64
)

// slot is the body of a slot's state file. Zeros make it physical and persistent.
//
//	| magic 4 | CRC-32C of the rest 4 | version 4 | length of the body 4 | body |
type slot struct {
	Name              [nameSize]byte
	Database          schemas.OID
	Persistency       uint32
	XMin, CatalogXMin uint32
	Restart           schemas.LSN
	Invalidated       [8]byte
	ConfirmedFlush    schemas.LSN
	TwoPhaseAt        schemas.LSN
	TwoPhase          bool
	Plugin            [nameSize]byte
	_                 [7]byte // Later versions keep flags for failover here.
}

// SlotState returns pg_replslot/NAME/state for a physical slot that holds WAL from
// log.Start on. As in PostgreSQL, a name is cut at 63 bytes.
func SlotState(name string, log schemas.LogOrigin) []byte {
	format := releaseWhere(func(r release) bool { return r.version == log.PGVersion }).slotFormat
	body := slot{Restart: log.Start}
	copy(body.Name[:nameSize-1], name)
	checked := appendStruct(appendStruct(nil, []uint32{format, uint32(binary.Size(body))}), body)
	return append(appendStruct(nil, []uint32{slotMagic, crc32.Checksum(checked, castagnoli)}), checked...)
}
