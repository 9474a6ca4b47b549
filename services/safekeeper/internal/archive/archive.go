// Package archive keeps committed WAL in the object store, a segment to an object.
//
//	wal/<tenant>/<timeline>/<segment>                                 whole; any member's
//	wal/<tenant>/<timeline>/<segment>.<node>.<end>.<nonce>.partial    one member's own
//
// Committed WAL is the same on every member, so it does not matter who writes a whole
// segment, or how often. An object is big-endian, and its checksum covers all before it:
//
//	| magic 8 | version 4 | tenant 16 | timeline 16 | origin 24 | from 8 | to 8 | WAL | CRC-32C 4 |
package archive

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

const (
	magic         = "VarveWal"
	formatVersion = 1
	partialSuffix = ".partial"
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Archive is one member's view of one timeline's objects.
type Archive struct {
	Store    objectstore.Store
	Node     schemas.NodeID
	Timeline schemas.TimelineRef
	Origin   schemas.LogOrigin
}

// Object holds the WAL between two LSNs of one segment.
type Object struct {
	Key      string
	From, To schemas.LSN
}

func (a Archive) prefix() string { return "wal/" + a.Timeline.String() + "/" }

// Whole returns the object of the segment that holds lsn.
func (a Archive) Whole(lsn schemas.LSN) Object {
	return Object{
		Key:  a.prefix() + wal.SegmentName(lsn, a.Origin.SegmentSize),
		From: walstore.Floor(a.Origin, lsn), To: walstore.Ceiling(a.Origin, lsn),
	}
}

// Partial returns this member's object of a segment's beginning.
func (a Archive) Partial(p walstore.Partial) Object {
	o := a.Whole(p.End)
	o.Key, o.To = fmt.Sprintf("%s.%d.%016X.%016X%s", o.Key, a.Node, uint64(p.End), p.Nonce, partialSuffix), p.End
	return o
}

func (a Archive) header(o Object) []byte {
	header := append(append(be.AppendUint32([]byte(magic), formatVersion), a.Timeline.Tenant[:]...), a.Timeline.Timeline[:]...)
	return be.AppendUint64(be.AppendUint64(protocol.AppendOrigin(header, a.Origin), uint64(o.From)), uint64(o.To))
}

// Put stores an object, whose WAL it takes from the segment's file.
func (a Archive) Put(ctx context.Context, o Object, segment io.ReaderAt) error {
	header := a.header(o)
	body := joined{
		io.NewSectionReader(bytes.NewReader(header), 0, int64(len(header))),
		io.NewSectionReader(segment, int64(o.From%schemas.LSN(a.Origin.SegmentSize)), int64(o.To-o.From)),
	}
	sum := crc32.New(castagnoli)
	if _, err := io.CopyN(sum, body.reader(), body.reader().Size()); err != nil {
		return fmt.Errorf("cannot read the WAL from %s to %s: %w", o.From, o.To, err)
	}
	body = append(body, io.NewSectionReader(bytes.NewReader(sum.Sum(nil)), 0, crc32.Size))
	return a.Store.Put(ctx, o.Key, body.reader())
}

// Get writes an object's WAL to dst, up to limit. Only a nil error vouches for it.
func (a Archive) Get(ctx context.Context, o Object, limit schemas.LSN, dst io.Writer) error {
	body, err := a.Store.Get(ctx, o.Key)
	if err != nil {
		return err
	}
	defer body.Close()
	limit, sum, want := min(limit, o.To), crc32.New(castagnoli), a.header(o)
	var header, trailer bytes.Buffer
	for _, part := range []struct {
		to   io.Writer
		size int64
	}{
		{io.MultiWriter(sum, &header), int64(len(want))},
		{io.MultiWriter(sum, dst), int64(limit - o.From)},
		{sum, int64(o.To - limit)},
		{&trailer, crc32.Size},
	} {
		if _, err := io.CopyN(part.to, body, part.size); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	if !bytes.Equal(header.Bytes(), want) || !bytes.Equal(trailer.Bytes(), sum.Sum(nil)) {
		return schemas.Errorf(schemas.CodeBroken, "the object %s is damaged, or not of format %d: check the object store, and that every safekeeper runs the same release", o.Key, formatVersion)
	}
	return nil
}

// Listing holds the size of each of a timeline's objects, by key.
type Listing map[string]int64

// List returns what the store holds of the timeline.
func (a Archive) List(ctx context.Context) (Listing, error) {
	listing := Listing{}
	for object, err := range a.Store.List(ctx, a.prefix()) {
		if err != nil {
			return nil, err
		}
		listing[object.Key] = object.Size
	}
	return listing, nil
}

// Listed reports whether listing has o, at its full size.
func (a Archive) Listed(listing Listing, o Object) bool {
	return listing[o.Key] == a.overhead()+int64(o.To-o.From)
}

// Covering returns the listed objects that hold the byte at lsn, whoever wrote them, longest first.
func (a Archive) Covering(listing Listing, lsn schemas.LSN) (objects []Object) {
	whole := a.Whole(lsn)
	for key, size := range listing {
		o := Object{Key: key, From: whole.From}
		o.To = o.From + schemas.LSN(max(size-a.overhead(), 0))
		if strings.HasPrefix(key, whole.Key) && lsn < o.To && o.To <= whole.To {
			objects = append(objects, o)
		}
	}
	slices.SortFunc(objects, func(a, b Object) int { return cmp.Or(cmp.Compare(b.To, a.To), cmp.Compare(a.Key, b.Key)) })
	return objects
}

func (a Archive) overhead() int64 { return int64(len(a.header(Object{}))) + crc32.Size }

// Sweep deletes those of the listed objects that extent has no use for: whole segments
// that are pruned, which nobody needs, and this member's other partial ones.
func (a Archive) Sweep(ctx context.Context, listing Listing, extent walstore.Extent) error {
	var first, kept string
	if extent.Oldest != 0 {
		first = a.Whole(extent.Oldest).Key
	}
	if extent.Partial.End != 0 {
		kept = a.Partial(extent.Partial).Key
	}
	var keys []string
	for key := range listing {
		_, tag, partial := strings.Cut(key, ".")
		if !partial && key < first || partial && key != kept && strings.HasPrefix(tag, fmt.Sprint(a.Node, ".")) {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil
	}
	return a.Store.Delete(ctx, keys)
}

// joined reads as its parts do, one after another.
type joined []*io.SectionReader

func (j joined) reader() *io.SectionReader {
	var size int64
	for _, part := range j {
		size += part.Size()
	}
	return io.NewSectionReader(j, 0, size)
}

func (j joined) ReadAt(p []byte, at int64) (done int, err error) {
	for _, part := range j {
		if n := min(int64(len(p)-done), part.Size()-at); n > 0 {
			read, err := part.ReadAt(p[done:done+int(n)], at)
			if done += read; int64(read) < n {
				return done, err
			}
		}
		at = max(at-part.Size(), 0)
	}
	if done < len(p) {
		return done, io.EOF
	}
	return done, nil
}
