package partition

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// toy is a Format whose values show any change that is lost, repeated or out of order.
type toy struct{}

const (
	toyStart     = schemas.LSN(0x1000)
	toyNow       = toyStart + 8000
	toyRelations = 4
	toyBlocks    = 150
	recordSize   = 8
	importedFill = 7
)

// record is one toy WAL record, of eight bytes.
type record struct {
	Op       op
	Relation uint8
	Block    uint16
	Fill     uint32
}

type op uint8

const (
	opImage  op = iota
	opChange    // Puts two changes at one LSN.
	opPoison    // Puts an image, and then fails.
	opDrop      // Of a relation.
	opCreate    // Of a relation, with all its blocks.
)

func toyKey(relation, block int) schemas.Key {
	return schemas.NewKey(schemas.KindPage, schemas.RelTag{Relation: schemas.OID(relation)}, schemas.BlockNumber(block))
}

func (r record) key() schemas.Key { return toyKey(int(r.Relation), int(r.Block)) }

// toyImage does not compress.
func toyImage(fill uint32) (image []byte) {
	for range 1 + fill%300 {
		image, fill = binary.BigEndian.AppendUint32(image, fill), fill*1664525+1013904223
	}
	return image
}

func toyChange(value []byte, fill uint32) {
	binary.BigEndian.PutUint32(value, binary.BigEndian.Uint32(value)*31+fill)
}

func (toy) Rebuild(dst []byte, _ schemas.Key, versions []kv.Version) ([]byte, error) {
	start := len(dst)
	dst = append(dst, versions[0].Data...)
	for _, v := range versions[1:] {
		toyChange(dst[start:], binary.BigEndian.Uint32(v.Data))
	}
	return dst, nil
}

func (toy) Keeps(share kv.Share, key schemas.Key) bool {
	return key.Kind() != schemas.KindPage || share.Owns(key.Rel(), key.Block())
}

// Narrow leaves it to flushes to drop the keys of other partitions.
func (*toyIngest) Narrow(kv.Share) {}

func (toy) Import(_ context.Context, _ io.Reader, _ kv.Share, put func(schemas.Key, []byte) error) (origin schemas.LogOrigin, err error) {
	for i := 0; i < toyRelations*toyBlocks && err == nil; i++ {
		err = put(toyKey(i/toyBlocks, i%toyBlocks), toyImage(importedFill))
	}
	return schemas.LogOrigin{Start: toyStart}, err
}

func (toy) RecordAt(_ context.Context, _ *timeline.Timeline, at schemas.LSN) (start, end schemas.LSN, err error) {
	end = at - at%recordSize
	return end - recordSize, end, nil
}

func (toy) NewIngest(_ context.Context, w kv.Writer, _ kv.Share, _ schemas.LogOrigin, from schemas.LSN) (Ingest, error) {
	return &toyIngest{w: w, end: from}, nil
}

type toyIngest struct {
	w       kv.Writer
	end     schemas.LSN
	pending []byte
}

func (in *toyIngest) Feed(ctx context.Context, wal []byte) (schemas.LSN, error) {
	for in.pending = append(in.pending, wal...); len(in.pending) >= recordSize; in.pending = in.pending[recordSize:] {
		var r record
		_, _ = binary.Decode(in.pending, binary.BigEndian, &r)
		if err := in.put(ctx, r, in.end+recordSize); err != nil {
			return in.end, err
		}
		in.end += recordSize
	}
	return in.end, nil
}

func (in *toyIngest) put(ctx context.Context, r record, lsn schemas.LSN) error {
	if r.Op == opDrop {
		return in.w.Put(droppedKey(int(r.Relation)), kv.Version{LSN: lsn, Data: []byte{1}})
	}
	if r.Op == opCreate {
		err := in.w.Put(droppedKey(int(r.Relation)), kv.Version{LSN: lsn})
		for block := range toyBlocks {
			err = errors.Join(err, in.w.Put(toyKey(int(r.Relation), block), kv.Version{LSN: lsn, Data: toyImage(r.Fill)}))
		}
		return err
	}
	if r.Op != opChange {
		err := in.w.Put(r.key(), kv.Version{LSN: lsn, Kind: kv.Image, Data: toyImage(r.Fill)})
		if r.Op == opPoison {
			return errors.New("a poisoned record")
		}
		return err
	}
	var err error
	if r.Fill%64 == 0 { // Real ingest reads too.
		if _, err = in.w.Get(ctx, nil, r.key(), lsn); errors.Is(err, kv.ErrForeign) {
			return nil
		}
	}
	for _, fill := range []uint32{r.Fill, 1} {
		err = errors.Join(err, in.w.Put(r.key(), kv.Version{LSN: lsn, Kind: kv.Delta, Data: binary.BigEndian.AppendUint32(nil, fill)}))
	}
	return err
}

// history is the naive twin of a timeline: all its records since the import.
type history []record

func (h history) head() schemas.LSN { return toyStart + schemas.LSN(len(h)*recordSize) }

func (h history) upTo(lsn schemas.LSN) history {
	n := (lsn - toyStart) / recordSize
	return h[:n:n]
}

func (h history) dropped(relation int) bool {
	for _, r := range slices.Backward(h) {
		if int(r.Relation) == relation {
			return r.Op == opDrop
		}
	}
	return false
}

// run returns the values of a relation's blocks, joined.
func (h history) run(relation, first, count int) []byte {
	values := make([][]byte, toyBlocks)
	for i := range values {
		values[i] = toyImage(importedFill)
	}
	for _, r := range h {
		switch {
		case int(r.Relation) != relation:
		case r.Op == opCreate:
			for i := range values {
				values[i] = toyImage(r.Fill)
			}
		case r.Op == opChange:
			toyChange(values[r.Block], r.Fill)
			toyChange(values[r.Block], 1)
		default:
			values[r.Block] = toyImage(r.Fill)
		}
	}
	return bytes.Join(values[first:first+count], nil)
}

// Keyspace has the blocks of the share's relations that are not dropped.
func (toy) Keyspace(ctx context.Context, r kv.Reader, share kv.Share, lsn, _ schemas.LSN) (kv.Keyspace, error) {
	ranges := []kv.KeyRange{{Start: droppedKey(0), End: schemas.MaxKey()}}
	for relation := range toyRelations {
		dropped, err := r.Get(ctx, nil, droppedKey(relation), lsn)
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return nil, err
		}
		if len(dropped) == 0 && (toy{}).Keeps(share, toyKey(relation, 0)) {
			ranges = append(ranges, kv.KeyRange{Start: toyKey(relation, 0), End: toyKey(relation, toyBlocks)})
		}
	}
	return kv.Union(ranges), nil
}

// droppedKey has a value that is not empty while a relation is dropped.
func droppedKey(relation int) schemas.Key {
	return schemas.NewKey(schemas.KindPage+1, schemas.RelTag{}, schemas.BlockNumber(relation))
}

// TimeAt has the log advance by one byte an hour, and end now at toyNow.
func (toy) TimeAt(_ context.Context, _ kv.Reader, lsn schemas.LSN) (time.Time, error) {
	return time.Now().Add((time.Duration(lsn) - time.Duration(toyNow)) * time.Hour), nil
}

func (toy) LSNAt(_ context.Context, _ kv.Reader, from, head schemas.LSN, at time.Time) (schemas.LSN, error) {
	return max(from, min(head, toyNow-schemas.LSN(time.Since(at)/time.Hour))), nil
}
