// Package syscat reads the files of the shared catalogs, with no server. It has no commit
// log, so what it says of a row being live is a good guess.
package syscat

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"
	"strconv"

	"github.com/pgvarve/varve/schemas"
)

// The catalogs that are read.
const (
	Roles         schemas.OID = 1260 // pg_authid
	Databases     schemas.OID = 1262 // pg_database
	RoleSettings  schemas.OID = 2964 // pg_db_role_setting
	Subscriptions schemas.OID = 6100 // pg_subscription
)

// MapFile says which file of the folder global holds each catalog.
//
//	| magic 4 | count 4 | catalog 4 | file 4 | ...
const MapFile = "pg_filenode.map"

// A heap page, and a tuple on it:
//
//	| 12 | end of the pointers 2 | 10 | pointers: offset 15 bits, state 2, length 15 |
//	| inserter 4 | deleter 4 | 12 | flags 2 | start of the columns 1 | bitmap of the columns that are not null |
const (
	pointersEndAt = 12
	pointersAt    = 24
	pointerSize   = 4
	offsetBits    = 15
	stateBits     = 2
	pointerInUse  = 1

	deleterAt      = 4
	flagsAt        = 20
	columnsStartAt = 22
	bitmapAt       = 23

	hasNulls        = 0x0001
	onlyLocked      = 0x0080
	insertCommitted = 0x0100
	insertAborted   = 0x0200
	deleteAborted   = 0x0800

	oidSize  = 4
	nameSize = 64
)

var le = binary.LittleEndian

// FileOf returns the name of a catalog's file, or none if the map lacks it.
func FileOf(relationMap []byte, catalog schemas.OID) string {
	const headerSize, entrySize = 8, 8
	for entry := range slices.Chunk(relationMap[min(headerSize, len(relationMap)):], entrySize) {
		if len(entry) == entrySize && schemas.OID(le.Uint32(entry)) == catalog {
			return strconv.FormatUint(uint64(le.Uint32(entry[oidSize:])), 10)
		}
	}
	return ""
}

// Row is a tuple with its header.
type Row []byte

// Rows yields the tuples of a file, dead ones too.
func Rows(pages []byte) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		for page := range slices.Chunk(pages[:len(pages)-len(pages)%schemas.PageSize], schemas.PageSize) {
			end := min(int(le.Uint16(page[pointersEndAt:])), len(page))
			for at := pointersAt; at+pointerSize <= end; at += pointerSize {
				pointer := le.Uint32(page[at:])
				offset, state, length := int(pointer&(1<<offsetBits-1)), pointer>>offsetBits&(1<<stateBits-1), int(pointer>>(offsetBits+stateBits))
				if state == pointerInUse && length > bitmapAt && offset+length <= len(page) && !yield(page[offset:offset+length]) {
					return
				}
			}
		}
	}
}

// Live reports whether the row has been neither deleted nor rolled back.
func (r Row) Live() bool {
	flags := le.Uint16(r[flagsAt:])
	return flags&(insertCommitted|insertAborted) != insertAborted && (le.Uint32(r[deleterAt:]) == 0 || flags&(onlyLocked|deleteAborted) != 0)
}

// Columns returns the row's data.
func (r Row) Columns() []byte { return r[min(int(r[columnsStartAt]), len(r)):] }

// isNull counts columns from zero.
func (r Row) isNull(column int) bool {
	at := bitmapAt + column/8
	return le.Uint16(r[flagsAt:])&hasNulls != 0 && (at >= len(r) || r[at]&(1<<(column%8)) == 0)
}

// Names returns the live names in a catalog whose rows start with an OID and a name.
func Names(pages []byte) map[schemas.OID]string {
	names := map[schemas.OID]string{}
	for row := range Rows(pages) {
		if data := row.Columns(); row.Live() && len(data) >= oidSize+nameSize {
			names[schemas.OID(le.Uint32(data))] = nameIn(data)
		}
	}
	return names
}

func nameIn(columns []byte) string {
	name, _, _ := bytes.Cut(columns[oidSize:][:nameSize], []byte{0})
	return string(name)
}
