package layer

import (
	"context"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// Source is a layer file that need not be open, or on the disk.
type Source interface {
	Info() *Info
	// Scan keeps the file at hand until done is called. Read may call its argument
	// again after a failure.
	Scan() (read Read, done func())
}

// Read runs use on an open file.
type Read func(ctx context.Context, use func(*File) error) error

// Part is a layer as a read sees it: up to an LSN.
type Part struct {
	Source
	LSN schemas.LSN
}

// Merge goes through the keys of several layers in order. It holds one block of each
// layer that covers the present key, and opens no other.
type Merge struct {
	keys    kv.Keyspace
	key     schemas.Key
	pending []*scanner // By the start of their keys, falling.
	active  []*scanner // In the order of the parts.
}

// NewMerge returns a Merge of the given keys of parts, which come in the order of a
// read. The caller must Close it.
func NewMerge(parts []Part, keys kv.Keyspace) *Merge {
	m := &Merge{keys: keys}
	for i, part := range parts {
		m.pending = append(m.pending, &scanner{Part: part, name: &part.Info().Name, place: i})
	}
	slices.SortFunc(m.pending, func(a, b *scanner) int { return b.name.Keys.Start.Compare(a.name.Keys.Start) })
	return m
}

// Close lets go of the files.
func (m *Merge) Close() {
	for _, s := range m.active {
		s.close()
	}
}

// Each calls visit for every key that any of the layers has a version of.
func (m *Merge) Each(ctx context.Context, visit func(schemas.Key) error) error {
	for from := (schemas.Key{}); ; from = m.key.Next() {
		if err := m.seek(ctx, from); err != nil || m.key == schemas.MaxKey() {
			return err
		}
		if !m.keys.Contains(m.key) {
			continue
		}
		if err := visit(m.key); err != nil {
			return err
		}
	}
}

// seek moves to the lowest key at or after from, or to MaxKey.
func (m *Merge) seek(ctx context.Context, from schemas.Key) error {
	for {
		m.key = schemas.MaxKey()
		for _, s := range m.active {
			if err := s.skipTo(ctx, from); err != nil {
				return err
			}
			if s.key.Compare(m.key) < 0 {
				m.key = s.key
			}
		}
		last := len(m.pending) - 1
		if last < 0 || m.pending[last].name.Keys.Start.Compare(m.key) > 0 {
			break
		}
		s := m.pending[last]
		at, _ := slices.BinarySearchFunc(m.active, s.place, func(other *scanner, place int) int { return other.place - place })
		m.pending, m.active = m.pending[:last], slices.Insert(m.active, at, s)
		if err := s.open(ctx, m.keys); err != nil {
			return err
		}
	}
	m.active = slices.DeleteFunc(m.active, func(s *scanner) bool { return s.name.Keys.End.Compare(m.key) <= 0 })
	return ctx.Err()
}

// CopyTo adds all versions of the present key to w. The layers must not overlap.
func (m *Merge) CopyTo(ctx context.Context, w *Writer) error {
	for _, s := range m.active {
		for s.key == m.key {
			if err := w.Add(m.key, s.version); err != nil {
				return err
			}
			if err := s.next(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// Collect gives q, a Query of the present key alone, what a read would find.
func (m *Merge) Collect(ctx context.Context, q *Query) error {
	for _, s := range m.active {
		q.LSN = s.LSN
		q.enter(s.name)
		for s.key == m.key && !q.slots[0].whole {
			if v := s.version; q.wants(0, v.LSN) {
				v.Data = append(q.scratch.take(len(v.Data))[:0], v.Data...)
				q.add(0, v)
			}
			if err := s.next(ctx); err != nil {
				return err
			}
		}
		q.leave(s.name)
	}
	return nil
}
