package storetest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

// Hook is called before each GET, LIST and DELETE of a key or a prefix. Its error is the answer.
type Hook func(verb, key string) error

// Memory is an object store. As in S3, a batch of deletions can fail in part.
type Memory struct {
	objects sync.Map // From a key to its bytes.
	hook    atomic.Pointer[Hook]
}

// On sets the hook, or with nil removes it.
func (m *Memory) On(hook Hook) { m.hook.Store(&hook) }

func (m *Memory) ask(verb, key string) error {
	if hook := m.hook.Load(); hook != nil && *hook != nil {
		return (*hook)(verb, key)
	}
	return nil
}

// Set writes an object, or with nil removes it.
func (m *Memory) Set(key string, content []byte) {
	if content == nil {
		m.objects.Delete(key)
	} else {
		m.objects.Store(key, content)
	}
}

// Content returns a copy of an object, or nil.
func (m *Memory) Content(key string) []byte {
	stored, _ := m.objects.Load(key)
	content, _ := stored.([]byte)
	return bytes.Clone(content)
}

// Keys returns the keys that start with prefix, in order.
func (m *Memory) Keys(prefix string) (keys []string) {
	for key := range m.objects.Range {
		if strings.HasPrefix(key.(string), prefix) {
			keys = append(keys, key.(string))
		}
	}
	slices.Sort(keys)
	return keys
}

// Put implements objectstore.Store.
func (m *Memory) Put(_ context.Context, key string, body io.ReadSeeker) error {
	content, err := io.ReadAll(body)
	m.Set(key, content)
	return err
}

// Get implements objectstore.Store.
func (m *Memory) Get(_ context.Context, key string) (io.ReadCloser, error) {
	if err := m.ask("GET", key); err != nil {
		return nil, err
	}
	content := m.Content(key)
	if content == nil {
		return nil, schemas.Errorf(schemas.CodeNotFound, "the store has no object %s", key)
	}
	return io.NopCloser(bytes.NewReader(content)), nil
}

// List implements objectstore.Store.
func (m *Memory) List(_ context.Context, prefix string) iter.Seq2[objectstore.Object, error] {
	return func(yield func(objectstore.Object, error) bool) {
		if err := m.ask("LIST", prefix); err != nil {
			yield(objectstore.Object{}, err)
			return
		}
		for _, key := range m.Keys(prefix) {
			if content := m.Content(key); content != nil && !yield(objectstore.Object{Key: key, Size: int64(len(content))}, nil) {
				return
			}
		}
	}
}

// Delete implements objectstore.Store.
func (m *Memory) Delete(_ context.Context, keys []string) (failures error) {
	for _, key := range keys {
		err := m.ask("DELETE", key)
		if failures = errors.Join(failures, err); err == nil {
			m.Set(key, nil)
		}
	}
	return failures
}
