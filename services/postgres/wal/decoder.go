package wal

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// maxIdleBuffer bounds what a Decoder keeps after one very long record.
const maxIdleBuffer = 1 << 20

// Decoder turns a stream of WAL into records. It copies only a record that spans pages
// or calls to Feed.
type Decoder struct {
	framer framer
	input  []byte // Fed, and not yet consumed.
	body   []byte // Of the record being read: a part of the input, or joined.
	joined []byte
	owned  bool // Whether body is in joined.
	record Record
}

// NewDecoder returns a Decoder for the bytes of a log from start, which is a record's end.
func NewDecoder(log schemas.LogOrigin, start schemas.LSN) *Decoder {
	return &Decoder{framer: newFramer(start, log.SegmentSize, log.PGVersion)}
}

// Feed adds the next bytes, which may stop anywhere. The Decoder borrows p: leave it
// unchanged until Next has returned nil.
func (d *Decoder) Feed(p []byte) {
	if len(d.input) > 0 {
		p = slices.Concat(d.input, p)
	}
	d.input = p
}

// Next returns the next record, or nil if more must be fed first. The record and its
// slices are valid until the next call of Next. After an error, every call fails.
func (d *Decoder) Next() (*Record, error) {
	f := &d.framer
	before := f.boundary
	for len(d.input) > 0 && f.err == nil {
		if f.seen == 0 {
			d.dropBody()
		}
		n, body := f.step(d.input)
		if body {
			d.addToBody(d.input[:n:n])
		}
		d.input = d.input[n:]
		if f.boundary != before {
			if f.err = d.record.parse(f, d.body); f.err == nil {
				return &d.record, nil
			}
		}
	}
	if f.seen == 0 {
		d.dropBody()
	}
	d.ownBody()
	d.input = nil
	return nil, f.err
}

func (d *Decoder) addToBody(piece []byte) {
	if len(d.body) == 0 {
		d.body, d.owned = piece, false
		return
	}
	d.ownBody()
	d.joined = append(d.joined, piece...)
	d.body = d.joined
}

func (d *Decoder) ownBody() {
	if !d.owned {
		d.joined = append(d.joined[:0], d.body...)
		d.body, d.owned = d.joined, true
	}
}

func (d *Decoder) dropBody() {
	d.body, d.owned = nil, false
	if cap(d.joined) > maxIdleBuffer {
		d.joined = nil
	}
}
