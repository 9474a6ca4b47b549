package pgdata

import (
	"bytes"

	"github.com/pgvarve/varve/schemas"
)

// fields reads a record's main data from front to back. Past the end it gives zeros
// and sets short, so that a decoder checks once.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) bytes(n int) []byte {
	if n < 0 || n > len(f.rest) {
		f.rest, f.short = nil, true
		return nil
	}
	data := f.rest[:n]
	f.rest = f.rest[n:]
	return data
}

func (f *fields) bool() bool {
	data := f.bytes(1)
	return data != nil && data[0] != 0
}

func (f *fields) uint16() uint16 {
	if data := f.bytes(2); data != nil {
		return le.Uint16(data)
	}
	return 0
}

func (f *fields) uint32() uint32 {
	if data := f.bytes(4); data != nil {
		return le.Uint32(data)
	}
	return 0
}

func (f *fields) uint64() uint64 { return uint64(f.uint32()) | uint64(f.uint32())<<32 }

func (f *fields) oid() schemas.OID { return schemas.OID(f.uint32()) }

// relationSize is the length of what relation reads.
const relationSize = 12

func (f *fields) relation() schemas.RelTag {
	return schemas.RelTag{Tablespace: f.oid(), Database: f.oid(), Relation: f.oid()}
}

// database reads the database's OID and then the tablespace's, as WAL has them.
func (f *fields) database() database { return database{oid: f.oid(), tablespace: f.oid()} }

// array reads a count, and returns that many items of the given size.
func (f *fields) array(itemSize int) fields {
	return fields{rest: f.bytes(int(f.uint32()) * itemSize)}
}

// skipString passes over text that ends in a zero byte.
func (f *fields) skipString() {
	text, _, _ := bytes.Cut(f.rest, []byte{0})
	f.bytes(len(text) + 1)
}

func (f *fields) more() bool { return len(f.rest) > 0 }
