package fake

import (
	"bytes"
	"context"
	"io"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

// Bucket is what a Store holds.
type Bucket struct {
	Objects    map[string][]byte
	Puts, Gets map[string]int
	// FailPut, if set, says which PUTs report an error. They land all the same.
	FailPut  func(key string) bool
	FailGets bool
	// DelayPut, if set, says which PUTs time out, and land only when Land is called.
	DelayPut func(key string) bool
	Delayed  map[string][]byte
	History  map[string][]byte // All that was ever sent, also if it has been deleted.
}

// Land lets the delayed PUTs arrive.
func (b *Bucket) Land() {
	maps.Copy(b.Objects, b.Delayed)
	clear(b.Delayed)
}

// Store is an object store in memory. It fails its test if a key is written twice.
type Store struct {
	t      testing.TB
	mu     sync.Mutex
	bucket Bucket
}

// NewStore returns an empty Store.
func NewStore(t testing.TB) *Store {
	return &Store{t: t, bucket: Bucket{
		Objects: map[string][]byte{}, Delayed: map[string][]byte{}, History: map[string][]byte{}, Puts: map[string]int{}, Gets: map[string]int{},
	}}
}

// With reads or changes the bucket. All other calls wait meanwhile.
func (s *Store) With(use func(*Bucket)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	use(&s.bucket)
}

// Put implements objectstore.Store.
func (s *Store) Put(_ context.Context, key string, body io.ReadSeeker) error {
	data, err := io.ReadAll(body)
	s.With(func(b *Bucket) {
		if b.Puts[key]++; b.Puts[key] > 1 {
			s.t.Errorf("%s was written twice", key)
		}
		if b.History[key] = data; b.DelayPut != nil && b.DelayPut(key) {
			b.Delayed[key], err = data, errDown
		} else if b.Objects[key] = data; b.FailPut != nil && b.FailPut(key) {
			err = errDown
		}
	})
	return err
}

// Get implements objectstore.Store.
func (s *Store) Get(_ context.Context, key string) (io.ReadCloser, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bucket.Gets[key]++
	data, ok := s.bucket.Objects[key]
	if s.bucket.FailGets {
		return nil, errDown
	} else if !ok {
		return nil, schemas.Errorf(schemas.CodeNotFound, "there is no object %s", key)
	}
	return io.NopCloser(bytes.NewReader(data)), nil
}

// List implements objectstore.Store.
func (s *Store) List(_ context.Context, prefix string) iter.Seq2[objectstore.Object, error] {
	return func(yield func(objectstore.Object, error) bool) {
		var objects map[string][]byte
		s.With(func(b *Bucket) { objects = maps.Clone(b.Objects) })
		for _, key := range slices.Sorted(maps.Keys(objects)) {
			if strings.HasPrefix(key, prefix) && !yield(objectstore.Object{Key: key, Size: int64(len(objects[key]))}, nil) {
				return
			}
		}
	}
}

// Delete implements objectstore.Store.
func (s *Store) Delete(_ context.Context, keys []string) error {
	s.With(func(b *Bucket) {
		for _, key := range keys {
			delete(b.Objects, key)
		}
	})
	return nil
}
