package layer

import (
	"encoding/binary"
	"iter"
	"maps"
	"slices"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// A version in a Memory's arena points to its key's previous one. The arena holds no
// Go pointers, so the garbage collector never scans it.
//
//	| previous 8 | LSN 8 | size 4 | kind 1 | data |
const (
	nodePrevious = 0
	nodeLSN      = 8
	nodeSize     = 16
	nodeKind     = 20
	nodeData     = 21

	// Chunks double in size, so that a quiet timeline takes little.
	firstChunkSize   = 16 << 10
	largestChunkSize = 1 << 20
	bytesPerKey      = 64 // About what the map spends on one.
)

// place is a chunk's number, from 1, in the high half and an offset in the low. Zero is none.
type place uint64

// Memory is a layer in memory. One goroutine puts, while any number read.
type Memory struct {
	mu     sync.RWMutex
	slots  map[schemas.Key]int // Into newest, so that a Put looks its key up once.
	newest []place
	chunks arena // Bytes that have been written never change, so reading them takes no lock.

	used int // Of the last chunk.
	size int64
}

type arena [][]byte

// NewMemory returns an empty layer.
func NewMemory() *Memory { return &Memory{slots: map[schemas.Key]int{}} }

// Size returns the bytes that the layer takes. Only the goroutine that puts may ask.
func (m *Memory) Size() int64 { return m.size }

// Put copies in a key's newest version.
func (m *Memory) Put(key schemas.Key, v kv.Version) {
	m.mu.Lock()
	defer m.mu.Unlock()
	slot, known := m.slots[key]
	if !known {
		slot, m.newest = len(m.newest), append(m.newest, 0)
		m.slots[key] = slot
		m.size += bytesPerKey
	}
	at, node := m.allocate(nodeData + len(v.Data))
	binary.LittleEndian.PutUint64(node[nodePrevious:], uint64(m.newest[slot]))
	binary.LittleEndian.PutUint64(node[nodeLSN:], uint64(v.LSN))
	binary.LittleEndian.PutUint32(node[nodeSize:], uint32(len(v.Data)))
	node[nodeKind] = byte(v.Kind)
	copy(node[nodeData:], v.Data)
	m.newest[slot] = at
}

func (m *Memory) allocate(size int) (place, []byte) {
	if len(m.chunks) == 0 || m.used+size > len(m.chunks[len(m.chunks)-1]) {
		chunk := make([]byte, max(size, firstChunkSize, int(min(m.size, largestChunkSize))))
		m.chunks, m.used, m.size = append(m.chunks, chunk), 0, m.size+int64(len(chunk))
	}
	offset := m.used
	m.used += size
	return place(len(m.chunks))<<32 | place(offset), m.chunks[len(m.chunks)-1][offset:m.used]
}

// Collect gives q the layer's versions of the keys that it still needs.
func (m *Memory) Collect(q *Query) {
	for i := range q.slots {
		if q.slots[i].whole {
			continue
		}
		for v := range m.Versions(q.Key(i), q.LSN) {
			if q.add(i, v) {
				break
			}
		}
	}
}

// Keys returns the layer's keys in order.
func (m *Memory) Keys() []schemas.Key {
	m.mu.RLock()
	keys := slices.AppendSeq(make([]schemas.Key, 0, len(m.newest)), maps.Keys(m.slots))
	m.mu.RUnlock()
	slices.SortFunc(keys, schemas.Key.Compare)
	return keys
}

// Versions yields a key's versions at or below lsn, newest first, uncopied.
func (m *Memory) Versions(key schemas.Key, lsn schemas.LSN) iter.Seq[kv.Version] {
	return func(yield func(kv.Version) bool) {
		for chunks, at := m.head(key); at != 0; {
			var v kv.Version
			if v, at = chunks.read(at); v.LSN <= lsn && !yield(v) {
				return
			}
		}
	}
}

func (m *Memory) head(key schemas.Key) (arena, place) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if slot, known := m.slots[key]; known {
		return m.chunks, m.newest[slot]
	}
	return nil, 0
}

func (a arena) read(at place) (v kv.Version, previous place) {
	node := a[at>>32-1][uint32(at):]
	end := nodeData + int(binary.LittleEndian.Uint32(node[nodeSize:]))
	v = kv.Version{LSN: schemas.LSN(binary.LittleEndian.Uint64(node[nodeLSN:])), Kind: kv.Kind(node[nodeKind]), Data: node[nodeData:end:end]}
	return v, place(binary.LittleEndian.Uint64(node[nodePrevious:]))
}
