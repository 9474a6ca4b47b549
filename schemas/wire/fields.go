package wire

import (
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
)

// Fields reads a payload from front to back. Past the end it returns zeros, and Err
// reports it, so that a decoder checks once.
type Fields struct {
	rest  []byte
	short bool
}

// NewFields returns the Fields of a payload.
func NewFields(payload []byte) Fields { return Fields{rest: payload} }

// Bytes returns the next n bytes, uncopied, or nil if there are fewer.
func (f *Fields) Bytes(n int) []byte {
	if n < 0 || n > len(f.rest) {
		f.rest, f.short = nil, true
		return nil
	}
	data := f.rest[:n:n]
	f.rest = f.rest[n:]
	return data
}

// Rest returns all that is left, uncopied.
func (f *Fields) Rest() []byte { return f.Bytes(len(f.rest)) }

// Uint8 reads one byte.
func (f *Fields) Uint8() uint8 {
	var raw [1]byte
	copy(raw[:], f.Bytes(len(raw)))
	return raw[0]
}

// Uint32 reads four bytes.
func (f *Fields) Uint32() uint32 {
	var raw [4]byte
	copy(raw[:], f.Bytes(len(raw)))
	return binary.BigEndian.Uint32(raw[:])
}

// Uint64 reads eight bytes.
func (f *Fields) Uint64() uint64 {
	var raw [8]byte
	copy(raw[:], f.Bytes(len(raw)))
	return binary.BigEndian.Uint64(raw[:])
}

// ID reads a tenant or timeline id.
func (f *Fields) ID() (id [16]byte) {
	copy(id[:], f.Bytes(len(id)))
	return id
}

// Text reads what AppendText wrote.
func (f *Fields) Text() string { return string(f.Bytes(int(f.Uint32()))) }

// Err reports a payload that was shorter than what was read from it.
func (f *Fields) Err() error {
	if f.short {
		return schemas.Errorf(schemas.CodeInvalid, "a message is cut short: check that both ends run the same release of Varve")
	}
	return nil
}

// AppendText appends a string after its length.
func AppendText(buf []byte, s string) []byte {
	return append(binary.BigEndian.AppendUint32(buf, uint32(len(s))), s...)
}

// AppendError appends an error's code and message.
func AppendError(buf []byte, err error) []byte {
	return AppendText(AppendText(buf, string(schemas.CodeOf(err))), err.Error())
}

// Failure reads what AppendError wrote.
func (f *Fields) Failure() error {
	code, message := f.Text(), f.Text()
	if err := f.Err(); err != nil {
		return err
	}
	return schemas.Errorf(schemas.Code(code), "%s", message)
}
