// Package fields reads and writes the little-endian fields of records and changes, and
// holds the types that the resource managers share.
package fields

import (
	"encoding/binary"
	"errors"

	"github.com/pgvarve/varve/services/postgres/wal"
)

// Translator appends the action and operands that replay rec on its block b, which has
// no image to apply, and reports whether they make the whole page. It must not read
// b.Image. It appends nothing if the page stays as it is.
type Translator func(w Writer, rec *wal.Record, b *wal.Block) (change Writer, standsAlone bool, err error)

// Translators holds a manager's record types that change pages, by Op() >> 4.
type Translators [16]Translator

// With returns t, but for the types that a later version has changed.
func (t Translators) With(changes Translators) Translators {
	for op, translate := range changes {
		if translate != nil {
			t[op] = translate
		}
	}
	return t
}

// The ways in which any record or change can be malformed.
var (
	ErrLength = errors.New("its fields do not add up to its length")
	ErrBlock  = errors.New("its type has no such block, or needs one that is missing")
	ErrImage  = errors.New("it has no image")
	ErrAction = errors.New("this Varve does not know its action; upgrade Varve")
)

// Reader takes fields from the front of a slice. Past the end it yields zeros and empty
// slices, and Err reports it.
type Reader struct {
	rest    []byte
	overrun bool
}

// Read returns a Reader of data.
func Read(data []byte) Reader { return Reader{rest: data} }

// Bytes takes n bytes.
func (r *Reader) Bytes(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.rest, r.overrun = nil, true
		return nil
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

// U8 takes one byte.
func (r *Reader) U8() uint8 {
	if b := r.Bytes(1); len(b) == 1 {
		return b[0]
	}
	return 0
}

// U16 takes two bytes.
func (r *Reader) U16() uint16 {
	if b := r.Bytes(2); len(b) == 2 {
		return binary.LittleEndian.Uint16(b)
	}
	return 0
}

// U32 takes four bytes.
func (r *Reader) U32() uint32 {
	if b := r.Bytes(4); len(b) == 4 {
		return binary.LittleEndian.Uint32(b)
	}
	return 0
}

// U64 takes eight bytes.
func (r *Reader) U64() uint64 { return uint64(r.U32()) | uint64(r.U32())<<32 }

// Bool takes one byte.
func (r *Reader) Bool() bool { return r.U8() != 0 }

// List takes n numbers of two bytes.
func (r *Reader) List(n int) List { return r.Bytes(2 * n) }

// Skip passes over n bytes.
func (r *Reader) Skip(n int) { r.Bytes(n) }

// Rest takes all that is left.
func (r *Reader) Rest() []byte { return r.Bytes(len(r.rest)) }

// Peek returns all that is left, without taking it.
func (r *Reader) Peek() []byte { return r.rest }

// Len returns how many bytes are left.
func (r *Reader) Len() int { return len(r.rest) }

// Err fails if more was taken than there was.
func (r *Reader) Err() error {
	if r.overrun {
		return ErrLength
	}
	return nil
}

// Done is like Err, and fails too if anything is left.
func (r *Reader) Done() error {
	if r.overrun || len(r.rest) > 0 {
		return ErrLength
	}
	return nil
}

// List is an array of two-byte numbers.
type List []byte

// Len returns how many numbers there are.
func (l List) Len() int { return len(l) / 2 }

// At returns the number at index i.
func (l List) At(i int) int { return int(binary.LittleEndian.Uint16(l[2*i:])) }

// Count returns Len, as a change stores it.
func (l List) Count() uint16 { return uint16(l.Len()) }

// Writer appends fields. Each method returns the longer slice.
type Writer []byte

// U8 appends one byte.
func (w Writer) U8(v uint8) Writer { return append(w, v) }

// U16 appends two bytes.
func (w Writer) U16(v uint16) Writer { return binary.LittleEndian.AppendUint16(w, v) }

// U32 appends four bytes.
func (w Writer) U32(v uint32) Writer { return binary.LittleEndian.AppendUint32(w, v) }

// U64 appends eight bytes.
func (w Writer) U64(v uint64) Writer { return binary.LittleEndian.AppendUint64(w, v) }

// Bool appends 1 or 0.
func (w Writer) Bool(v bool) Writer {
	if v {
		return w.U8(1)
	}
	return w.U8(0)
}

// Bytes appends b as it is.
func (w Writer) Bytes(b []byte) Writer { return append(w, b...) }
