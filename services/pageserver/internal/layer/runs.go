package layer

import (
	"cmp"
	"container/heap"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// runReader stands on one entry of a spilled run.
type runReader struct {
	file    *File
	age     int // Higher is newer.
	key     schemas.Key
	version kv.Version // Its data stays valid, since each block gets a buffer of its own.

	root, index  []pointer // Those not yet entered.
	stored, rest []byte
}

// next moves to the next entry, if there is one.
func (r *runReader) next() (found bool, err error) {
	for len(r.rest) == 0 {
		switch {
		case len(r.index) > 0:
			r.rest, err = r.file.readData(&r.index[0], &r.stored, func(size int) []byte { return make([]byte, size) })
			r.index = r.index[1:]
		case len(r.root) > 0:
			r.index, err = r.file.readIndex(&r.root[0])
			r.root = r.root[1:]
		default:
			return false, nil
		}
		if err != nil {
			return false, err
		}
	}
	key, version, rest, ok := parseEntry(r.rest, r.key[:])
	if !ok {
		return false, damaged(r.file.info.Name, "a spilled run has a malformed entry")
	}
	r.key, r.version, r.rest = schemas.Key(key), version, rest
	return true, nil
}

// runMerge is a heap of runs, by key and then newest first.
type runMerge []*runReader

func mergeRuns(runs []*File) (m runMerge, err error) {
	for age, file := range runs {
		r := &runReader{file: file, age: age, root: file.root}
		if found, err := r.next(); err != nil {
			return nil, err
		} else if found {
			heap.Push(&m, r)
		}
	}
	return m, nil
}

// take appends the versions of key up to lsn. No run may stand on a lower key.
func (m *runMerge) take(versions []kv.Version, key schemas.Key, lsn schemas.LSN) ([]kv.Version, error) {
	for len(*m) > 0 && (*m)[0].key == key {
		r := (*m)[0]
		if r.version.LSN <= lsn {
			versions = append(versions, r.version)
		}
		if found, err := r.next(); err != nil {
			return nil, err
		} else if found {
			heap.Fix(m, 0)
		} else {
			heap.Pop(m)
		}
	}
	return versions, nil
}

func (m runMerge) Len() int      { return len(m) }
func (m runMerge) Swap(i, j int) { m[i], m[j] = m[j], m[i] }
func (m runMerge) Less(i, j int) bool {
	return cmp.Or(m[i].key.Compare(m[j].key), m[j].age-m[i].age) < 0
}

func (m *runMerge) Push(r any) { *m = append(*m, r.(*runReader)) }

func (m *runMerge) Pop() any {
	last := (*m)[len(*m)-1]
	*m = (*m)[:len(*m)-1]
	return last
}
