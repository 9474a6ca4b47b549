// Package wire frames the two binary protocols, WAL append and GetPage.
//
//	| length 4 | type 1 | payload |
//
// The length counts the payload, and all numbers are in network byte order. A
// connection opens with a greeting, which names its protocol and version.
package wire

import (
	"bufio"
	"encoding/binary"
	"io"

	"github.com/pgvarve/varve/schemas"
)

// Type says what a frame holds. Each protocol numbers its own from FirstType.
type Type uint8

// The types that both protocols share.
const (
	typeHello   Type = 1
	typeWelcome Type = 2
	// TypeError holds an error, written by AppendError.
	TypeError Type = 3
	// FirstType is the lowest type that a protocol may define.
	FirstType Type = 16
)

const (
	headerSize = 5
	// MaxPayload bounds what a peer can make a Reader allocate.
	MaxPayload = 8 << 20
	bufferSize = 64 << 10
)

// Begin appends a frame's header to buf. Append the payload, then call Finish with
// the length that buf had before Begin.
func Begin(buf []byte, t Type) []byte { return append(buf, 0, 0, 0, 0, byte(t)) }

// Finish sets the length of the frame that begins at start and runs to buf's end.
func Finish(buf []byte, start int) []byte {
	binary.BigEndian.PutUint32(buf[start:], uint32(len(buf)-start-headerSize))
	return buf
}

// Reader reads frames, with no copy for those that fit its buffer.
type Reader struct {
	in    *bufio.Reader
	large []byte
	limit uint32
}

// NewReader returns a Reader of r.
func NewReader(r io.Reader) *Reader {
	return &Reader{in: bufio.NewReaderSize(r, bufferSize), limit: MaxPayload}
}

// Next returns the next frame. The payload is valid until the next call.
func (r *Reader) Next() (Type, []byte, error) {
	header, err := r.take(headerSize)
	if err != nil {
		return 0, nil, err
	}
	size, t := binary.BigEndian.Uint32(header), Type(header[headerSize-1])
	if size > r.limit {
		return 0, nil, schemas.Errorf(schemas.CodeInvalid, "a frame of %d bytes passes the limit of %d: check that the peer is a Varve node", size, r.limit)
	}
	payload, err := r.take(int(size))
	return t, payload, err
}

// Buffered returns how many bytes have arrived and are still unread.
func (r *Reader) Buffered() int { return r.in.Buffered() }

func (r *Reader) take(n int) ([]byte, error) {
	if n > bufferSize {
		if cap(r.large) < n {
			r.large = make([]byte, n)
		}
		_, err := io.ReadFull(r.in, r.large[:n])
		return r.large[:n], err
	}
	data, err := r.in.Peek(n)
	if err != nil {
		return nil, err
	}
	_, err = r.in.Discard(n)
	return data, err
}
