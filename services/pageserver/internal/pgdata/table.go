package pgdata

import (
	"context"
	"iter"
	"math"
	"slices"
	"sort"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// table is a map, in memory as it is stored: entries that ascend by id. A delta is
// one entry, whose value may be absent.
//
//	| id 8 | value 4 |
type table []byte

const (
	idSize    = 8
	entrySize = idSize + 4
	absent    = math.MaxUint32

	// A table gets a new image after this many deltas, or after one for each entry
	// if that is more. So reads stay short, and images at most double what is written.
	minTableDeltas = 64
)

func appendEntry(dst []byte, id uint64, value uint32) []byte {
	return le.AppendUint32(le.AppendUint64(dst, id), value)
}

func parseEntry(entry []byte) (id uint64, value uint32) {
	return le.Uint64(entry), le.Uint32(entry[idSize:])
}

func (t table) len() int { return len(t) / entrySize }

// find returns the offset at which id is, or would go.
func (t table) find(id uint64) (offset int, found bool) {
	offset = entrySize * sort.Search(t.len(), func(i int) bool { return le.Uint64(t[i*entrySize:]) >= id })
	return offset, offset < len(t) && le.Uint64(t[offset:]) == id
}

func (t table) get(id uint64) (value uint32, found bool) {
	offset, found := t.find(id)
	if found {
		_, value = parseEntry(t[offset:])
	}
	return value, found
}

// with changes t in place if it can, as append does.
func (t table) with(id uint64, value uint32) table {
	offset, found := t.find(id)
	switch {
	case value == absent && found:
		return slices.Delete(t, offset, offset+entrySize)
	case found:
		le.PutUint32(t[offset+idSize:], value)
	case value != absent:
		var entry [entrySize]byte
		return slices.Insert(t, offset, appendEntry(entry[:0], id, value)...)
	}
	return t
}

func (t table) all() iter.Seq2[uint64, uint32] {
	return func(yield func(uint64, uint32) bool) {
		for entry := range slices.Chunk(t, entrySize) {
			if !yield(parseEntry(entry)) {
				return
			}
		}
	}
}

func readTable(ctx context.Context, r kv.Reader, key schemas.Key, lsn schemas.LSN) (table, error) {
	value, err := getExisting(ctx, r, nil, key, lsn)
	if err == nil && len(value)%entrySize != 0 {
		return nil, damaged("the table at key %s has %d bytes", key, len(value))
	}
	return value, err
}

// liveTable is a table that ingest keeps up to date.
type liveTable struct {
	table
	key schemas.Key
	// credit is how many more deltas may follow the last image. It starts at 0, since
	// the chain that an earlier ingest left is of unknown length.
	credit int
	// hints are the offsets at which ids were last found. Each is checked before it is used.
	hints [16]int32
}

// lookUp is get for the few ids that record after record asks for.
func (t *liveTable) lookUp(id uint64) (value uint32, found bool) {
	const golden = 0x9E3779B97F4A7C15
	hint := &t.hints[id*golden>>60]
	offset := int(*hint)
	if offset >= len(t.table) || le.Uint64(t.table[offset:]) != id {
		if offset, found = t.find(id); !found {
			return 0, false
		}
		*hint = int32(offset)
	}
	_, value = parseEntry(t.table[offset:])
	return value, true
}

func (o *output) loadTable(key schemas.Key) *liveTable {
	t, err := readTable(o.ctx, o.store, key, o.lsn)
	o.fail(err)
	return &liveTable{table: t, key: key}
}

func (t *liveTable) set(o *output, id uint64, value uint32) {
	t.table = t.with(id, value)
	if t.credit == 0 {
		t.putImage(o)
		return
	}
	t.credit--
	o.put(t.key, kv.Delta, appendEntry(o.small[:0], id, value))
}

func (t *liveTable) remove(o *output, id uint64) {
	if _, found := t.get(id); found {
		t.set(o, id, absent)
	}
}

func (t *liveTable) putImage(o *output) {
	o.put(t.key, kv.Image, t.table)
	t.credit = max(minTableDeltas, t.len())
}
