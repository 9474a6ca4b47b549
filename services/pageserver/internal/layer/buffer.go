package layer

import (
	"slices"
	"sync/atomic"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Buffer is an open or frozen layer. Its newest versions are in memory, and the older
// ones in the sorted runs that it has spilled, if any. Their keys leave memory with
// them. One goroutine puts and spills, while any number read.
type Buffer struct {
	parts   atomic.Pointer[bufferParts]
	spill   SpillFile // Nil until the first spill.
	last    schemas.LSN
	spilled int64 // The memory that the runs took.
}

// bufferParts is replaced by a spill, so that a reader sees each version exactly once.
type bufferParts struct {
	memory *Memory
	runs   []*File // Oldest first.
}

// SpillFile is an ephemeral file of runs, each in the form of a layer file.
type SpillFile interface {
	Append(write func(*Writer) (Info, error)) (*File, error)
}

// NewBuffer returns an empty layer.
func NewBuffer() *Buffer {
	b := &Buffer{}
	b.parts.Store(&bufferParts{memory: NewMemory()})
	return b
}

// Size returns the memory that the layer takes. Only the goroutine that puts may ask.
func (b *Buffer) Size() int64 { return b.parts.Load().memory.Size() }

// Taken returns what the layer would take had it not spilled. Puts must have ended.
func (b *Buffer) Taken() int64 { return b.spilled + b.Size() }

// Spilled reports whether part of the layer is on the disk.
func (b *Buffer) Spilled() bool { return len(b.parts.Load().runs) > 0 }

// Put copies in a key's newest version.
func (b *Buffer) Put(key schemas.Key, v kv.Version) {
	b.parts.Load().memory.Put(key, v)
	b.last = v.LSN
}

// Spill moves all that is in memory to the layer's file, which create makes the first
// time. If it fails, the layer is as it was.
func (b *Buffer) Spill(create func() (SpillFile, error)) error {
	if b.spill == nil {
		file, err := create()
		if err != nil {
			return err
		}
		b.spill = file
	}
	parts := b.parts.Load()
	run, err := b.spill.Append(func(w *Writer) (Info, error) {
		for _, key := range parts.memory.Keys() {
			for v := range parts.memory.Versions(key, b.last) {
				if err := w.Add(key, v); err != nil {
					return Info{}, err
				}
			}
		}
		// Start is zero, which tells a Query that a run may go on within an LSN.
		return w.Finish(Name{Keys: AllKeys(), End: b.last + 1})
	})
	if err == nil {
		b.spilled += parts.memory.Size()
		b.parts.Store(&bufferParts{memory: NewMemory(), runs: append(slices.Clip(parts.runs), run)})
	}
	return err
}

// Gather gives q the layer's versions of the keys that it still needs.
func (b *Buffer) Gather(q *Query) error {
	parts := b.parts.Load()
	parts.memory.Collect(q)
	for _, run := range slices.Backward(parts.runs) {
		keys, more := q.Needed()
		if !more {
			break
		}
		overlaps := func(e KeyRange) bool { return e.Start.Compare(keys.End) < 0 && keys.Start.Compare(e.End) < 0 }
		if !slices.ContainsFunc(run.info.Extents, overlaps) {
			continue
		}
		if err := run.Collect(q); err != nil {
			return err
		}
	}
	return nil
}

// Each visits the keys in order, with their versions up to lsn, newest first. The slice
// is visit's to change, until it returns. Puts must have ended.
func (b *Buffer) Each(lsn schemas.LSN, visit func(schemas.Key, []kv.Version) error) error {
	parts := b.parts.Load()
	runs, err := mergeRuns(parts.runs)
	var versions []kv.Version
	for keys := parts.memory.Keys(); err == nil && (len(keys) > 0 || len(runs) > 0); {
		var key schemas.Key
		if len(runs) == 0 || len(keys) > 0 && keys[0].Compare(runs[0].key) <= 0 {
			key, keys = keys[0], keys[1:]
		} else {
			key = runs[0].key
		}
		versions = slices.AppendSeq(versions[:0], parts.memory.Versions(key, lsn))
		if versions, err = runs.take(versions, key, lsn); err == nil && len(versions) > 0 {
			err = visit(key, versions)
		}
	}
	return err
}
