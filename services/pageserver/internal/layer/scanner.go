package layer

import (
	"context"
	"math"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// scanner reads one layer's entries in order, for a Merge.
type scanner struct {
	Part
	name  *Name
	place int // Among the parts.

	key     schemas.Key // Of the present entry; MaxKey after the last.
	version kv.Version  // Valid until the scanner moves.

	keys            KeyRange
	read            Read
	done            func()
	rootAt, indexAt int       // Of the next block.
	index           []pointer // The block that root[rootAt] points to, once read.
	stored, block   []byte
	rest            []byte // The block's unread entries.
}

// open moves to the first block that may hold any of keys.
func (s *scanner) open(ctx context.Context, keys kv.Keyspace) error {
	if s.key = schemas.MaxKey(); !keys.Overlaps(s.Info().Extents...) {
		return nil
	}
	s.keys = KeyRange{Start: keys[0].Start, End: keys[len(keys)-1].End}
	s.read, s.done = s.Scan()
	err := s.read(ctx, func(f *File) (err error) {
		if s.rootAt = search(f.root, &s.keys.Start, math.MaxUint64); s.rootAt < len(f.root) {
			s.index, err = f.readIndex(&f.root[s.rootAt])
			s.indexAt = search(s.index, &s.keys.Start, math.MaxUint64)
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.next(ctx)
}

func (s *scanner) close() {
	if s.done != nil {
		s.done()
	}
	s.key, s.done = schemas.MaxKey(), nil
}

func (s *scanner) skipTo(ctx context.Context, key schemas.Key) (err error) {
	for err == nil && s.key.Compare(key) < 0 {
		err = s.next(ctx)
	}
	return err
}

func (s *scanner) next(ctx context.Context) error {
	if len(s.rest) == 0 {
		if err := s.read(ctx, s.nextBlock); err != nil || len(s.rest) == 0 {
			s.close()
			return err
		}
	}
	key, version, rest, ok := parseEntry(s.rest, s.key[:])
	if !ok {
		return damaged(*s.name, "a block has a malformed entry")
	}
	version.LSN = max(version.LSN, s.name.Start)
	if s.key, s.version, s.rest = schemas.Key(key), version, rest; s.key.Compare(s.keys.End) >= 0 {
		s.close()
	}
	return nil
}

// nextBlock leaves rest empty at the end of the file. It keeps indexes out of the cache,
// which is for reads.
func (s *scanner) nextBlock(f *File) error {
	if s.indexAt == len(s.index) {
		if s.rootAt+1 >= len(f.root) {
			return nil
		}
		index, err := f.readIndex(&f.root[s.rootAt+1])
		if err != nil {
			return err
		}
		s.rootAt, s.indexAt, s.index = s.rootAt+1, 0, index
	}
	rest, err := f.readData(&s.index[s.indexAt], &s.stored, func(size int) []byte {
		s.block = slices.Grow(s.block[:0], size)[:size]
		return s.block
	})
	if err == nil {
		s.rest, s.indexAt = rest, s.indexAt+1
	}
	return err
}
