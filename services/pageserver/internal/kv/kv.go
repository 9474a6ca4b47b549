// Package kv is the seam between the layer store, which keeps versions of keys and
// knows nothing of PostgreSQL, and the mapping of a data directory onto those keys.
package kv

import (
	"context"
	"errors"

	"github.com/pgvarve/varve/schemas"
)

// Kind says how a version relates to the one before it. Layers store it.
type Kind uint8

// The kinds.
const (
	// Image is the whole value.
	Image Kind = iota
	// Init is a change that needs no earlier version.
	Init
	// Delta is a change to the version before it.
	Delta
)

// Version is one stored version of a key.
type Version struct {
	LSN  schemas.LSN
	Kind Kind
	Data []byte
}

// ErrNotFound means that a key has no version at or below the LSN asked for.
var ErrNotFound = errors.New("no such key")

// ErrForeign means that a key is not in the partition's Share.
var ErrForeign = errors.New("belongs to another partition")

// Rebuild appends to dst the value that versions make. They come oldest first; the
// first is an Image or an Init, and the rest are Deltas. It neither changes nor
// keeps their data, and is safe for concurrent use.
type Rebuild func(dst []byte, key schemas.Key, versions []Version) ([]byte, error)

// Reader reads one timeline, through its ancestors. It does not wait for an LSN.
type Reader interface {
	// Get appends to dst the rebuilt value of key at lsn.
	Get(ctx context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error)
	// GetRun appends to dst, in order, the values of count keys that differ from
	// first only in their block, which rises by one. Each must exist.
	GetRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) ([]byte, error)
}

// Writer is a timeline as its one ingesting goroutine sees it. It reads its own writes.
type Writer interface {
	Reader
	// Put copies a version in. LSNs never fall from one call to the next. Several
	// versions of a key may share an LSN, and then apply in the order put.
	Put(key schemas.Key, version Version) error
}

// Share is the part of a tenant's pages that one partition keeps.
type Share struct {
	Index schemas.PartitionIndex
	Count schemas.PartitionCount
}

// Owns reports whether the page belongs to this partition.
func (s Share) Owns(rel schemas.RelTag, block schemas.BlockNumber) bool {
	return schemas.HashPage(rel, block).Partition(s.Count) == s.Index
}
