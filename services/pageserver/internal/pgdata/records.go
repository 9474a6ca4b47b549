package pgdata

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

const (
	chunkBits       = 16
	recordAlignment = 8
	// Neither a record nor a segment is over 1 GiB, so a search need go no further back.
	maxChunksBack = 2 << 30 >> chunkBits
)

// ErrNoRecord means that no record is listed at or before an LSN.
var ErrNoRecord = errors.New("before the start of the timeline's history")

// recordIndex lists the records that end in each 64 KiB chunk of the log, at about
// three bytes each. A delta is more entries for the end of the list.
//
//	| end, within the chunk 2 | (end - start) / 8, as a uvarint |
type recordIndex struct {
	chunk   uint64 // Of the last record added.
	stored  bool   // Whether that chunk's key has a version.
	pending []byte
	// elsewhere is set outside partition 0, which alone stores the index.
	elsewhere bool
}

func chunkOf(lsn schemas.LSN) uint64 { return uint64(lsn) >> chunkBits }

func recordsKey(chunk uint64) schemas.Key {
	return schemas.NewKey(kindRecords, schemas.RelTag{Relation: schemas.OID(chunk >> 32)}, schemas.BlockNumber(chunk))
}

func appendRecordEntry(dst []byte, start, end schemas.LSN) []byte {
	return binary.AppendUvarint(le.AppendUint16(dst, uint16(end)), uint64(end-start)/recordAlignment)
}

func (o *output) loadRecordIndex() recordIndex {
	_, err := o.store.Get(o.ctx, nil, recordsKey(chunkOf(o.lsn)), o.lsn)
	if !errors.Is(err, kv.ErrNotFound) {
		o.fail(err)
	}
	return recordIndex{chunk: chunkOf(o.lsn), stored: err == nil}
}

// flush puts the pending entries. It must come before the next record's first put,
// so that they are there at the LSN of the last of them.
func (x *recordIndex) flush(o *output) {
	if len(x.pending) == 0 || x.elsewhere {
		x.pending = x.pending[:0]
		return
	}
	kind := kv.Delta
	if !x.stored {
		kind = kv.Image
	}
	o.put(recordsKey(x.chunk), kind, x.pending)
	x.stored, x.pending = true, x.pending[:0]
}

// RecordAt returns the last record that ends at or before at. It reads as of head,
// which must be an LSN that Feed returned, or the origin's start.
//
// Records are listed only when a Feed ends, so a child may not see the last few that
// precede its branch point. Whenever the end returned is at or below a child's branch
// point, the answer is the branch point itself, with the start that the caller kept.
func RecordAt(ctx context.Context, r kv.Reader, head, at schemas.LSN) (start, end schemas.LSN, err error) {
	if at > head {
		return 0, 0, schemas.Errorf(schemas.CodeInvalid, "%s is past the end of the log: choose an LSN up to %s", at, head)
	}
	var entries []byte
	for back := range min(chunkOf(at)+1, maxChunksBack) {
		chunk := chunkOf(at) - back
		entries, err = r.Get(ctx, entries[:0], recordsKey(chunk), head)
		if errors.Is(err, kv.ErrNotFound) {
			continue // A long record, or a segment switch, covers the whole chunk.
		}
		if err == nil {
			start, end, err = lastEntry(entries, chunk, at)
		}
		if err != nil || end != 0 {
			return start, end, err
		}
	}
	return 0, 0, schemas.Errorf(schemas.CodeInvalid, "%s is %w: choose a later LSN", at, ErrNoRecord)
}

// lastEntry returns zeros if every record of the chunk ends after at.
func lastEntry(entries []byte, chunk uint64, at schemas.LSN) (start, end schemas.LSN, err error) {
	for len(entries) > 0 {
		length, n := binary.Uvarint(entries[min(2, len(entries)):])
		if n <= 0 {
			return 0, 0, damaged("the list of records at key %s is cut short", recordsKey(chunk))
		}
		next := schemas.LSN(chunk<<chunkBits | uint64(le.Uint16(entries)))
		if next > at {
			break
		}
		start, end, entries = next-schemas.LSN(length*recordAlignment), next, entries[2+n:]
	}
	return start, end, nil
}
