package pgdata

import (
	"bytes"
	"context"
	"fmt"
	"sort"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

var whole = kv.Share{Count: 1}

// memStore is the plainest kv.Writer there can be.
type memStore struct {
	versions map[schemas.Key][]kv.Version
	last     schemas.LSN
	read     int // How many versions reads have needed.
}

func newStore() *memStore { return &memStore{versions: map[schemas.Key][]kv.Version{}} }

func (s *memStore) Put(key schemas.Key, v kv.Version) error {
	if v.LSN < s.last {
		return fmt.Errorf("a put at %s follows one at %s", v.LSN, s.last)
	}
	s.last, v.Data = v.LSN, bytes.Clone(v.Data)
	s.versions[key] = append(s.versions[key], v)
	return nil
}

func (s *memStore) upTo(key schemas.Key, lsn schemas.LSN) []kv.Version {
	all := s.versions[key]
	n := sort.Search(len(all), func(i int) bool { return all[i].LSN > lsn })
	return all[:n:n]
}

func (s *memStore) Get(_ context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	versions := s.upTo(key, lsn)
	if len(versions) == 0 {
		return dst, kv.ErrNotFound
	}
	base := len(versions) - 1
	for base > 0 && versions[base].Kind == kv.Delta {
		base--
	}
	s.read += len(versions) - base
	return Rebuild(dst, key, versions[base:])
}

func (s *memStore) GetRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) (_ []byte, err error) {
	for i := 0; i < count && err == nil; i++ {
		dst, err = s.Get(ctx, dst, first.WithBlock(first.Block()+schemas.BlockNumber(i)), lsn)
	}
	return dst, err
}

func (s *memStore) branch(at schemas.LSN) *memStore {
	child := newStore()
	for key := range s.versions {
		child.versions[key] = s.upTo(key, at)
	}
	child.last = at
	return child
}
