// Package pgdata maps a PostgreSQL data directory onto keys, and WAL onto versions
// of those keys. The state at the end of any record is one that a server can start from.
//
//	kind       fields used                value
//	page       all                        8 KiB
//	size       all but block              blocks 4, has checksums 1; empty once dropped
//	directory  tablespace, database       table: relation and fork -> blocks
//	cluster    block: which               see the cluster keys below
//	records    relation, block: LSN>>16   see recordIndex
//	relMap     tablespace, database       pg_filenode.map
//	slruPage   relation: which; block     8 KiB
//	twoPhase   block: XID                 a file of pg_twophase, less its checksum
//
// Numbers in values are little-endian. Nothing is deleted: sizes and tables say what
// exists. Whatever comes to exist again is written afresh, so that no version from
// its earlier life can show.
//
// A partition keeps the pages that it owns, all sizes, directories and databases, the
// ticks and pg_control. The rest is in partition 0 alone, which serves snapshots.
package pgdata

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/control"
)

// Stored data depends on these numbers.
const (
	kindSize schemas.KeyKind = iota + 1
	kindDirectory
	kindCluster
	kindRecords
	kindRelMap
	kindSLRUPage
	kindTwoPhase
)

// mappingVersion numbers all that this package stores. Layers supply the checksums.
const mappingVersion = 1

var le = binary.LittleEndian

// The cluster keys. Those that map one thing to another are tables.
var (
	controlKey     = clusterKey(0)  // mappingVersion 1, then pg_control as imported
	countersKey    = clusterKey(1)  // counters
	databasesKey   = clusterKey(2)  // database.id -> hasRelMap or 0
	tablespacesKey = clusterKey(3)  // OID -> 0, for all but the two that are built in
	preparedKey    = clusterKey(4)  // XID -> 0
	originsKey     = clusterKey(5)  // Not a table: see origins
	clockKey       = clusterKey(7)  // Not a table: see reading
	tickKey        = clusterKey(63) // The same, once a second
)

const (
	firstSegmentsKey = 8 // One table for each SLRU: segment -> pages.

	// hasRelMap marks a database's main folder, as against one in another tablespace.
	hasRelMap = 1
)

func clusterKey(n schemas.BlockNumber) schemas.Key {
	return schemas.NewKey(kindCluster, schemas.RelTag{}, n)
}

func pageKey(rel schemas.RelTag, block schemas.BlockNumber) schemas.Key {
	return schemas.NewKey(schemas.KindPage, rel, block)
}

func sizeKey(rel schemas.RelTag) schemas.Key { return schemas.NewKey(kindSize, rel, 0) }

func twoPhaseKey(xid uint32) schemas.Key {
	return schemas.NewKey(kindTwoPhase, schemas.RelTag{}, schemas.BlockNumber(xid))
}

// database is a database's folder in one tablespace. The shared catalogs are database 0.
type database struct{ tablespace, oid schemas.OID }

func databaseOf(rel schemas.RelTag) database { return database{rel.Tablespace, rel.Database} }
func databaseByID(id uint64) database        { return database{schemas.OID(id >> 32), schemas.OID(id)} }

func (d database) id() uint64 { return uint64(d.tablespace)<<32 | uint64(d.oid) }

func (d database) key(kind schemas.KeyKind) schemas.Key {
	return schemas.NewKey(kind, schemas.RelTag{Tablespace: d.tablespace, Database: d.oid}, 0)
}

// forkID is a fork's id in its directory.
func forkID(rel schemas.RelTag) uint64 { return uint64(rel.Relation)<<8 | uint64(rel.Fork) }

func (d database) fork(id uint64) schemas.RelTag {
	return schemas.RelTag{Tablespace: d.tablespace, Database: d.oid, Relation: schemas.OID(id >> 8), Fork: schemas.Fork(id)}
}

// forkSize is the value of a size key. It repeats what the directory and pg_control
// say, so that a read of pages needs one small look-up.
type forkSize struct {
	blocks    schemas.BlockNumber
	checksums bool
}

const forkSizeBytes = 5

func (s forkSize) append(dst []byte) []byte {
	dst = le.AppendUint32(dst, uint32(s.blocks))
	if s.checksums {
		return append(dst, 1)
	}
	return append(dst, 0)
}

func parseForkSize(value []byte) forkSize {
	return forkSize{blocks: schemas.BlockNumber(le.Uint32(value)), checksums: value[forkSizeBytes-1] != 0}
}

func readControl(ctx context.Context, r kv.Reader, lsn schemas.LSN) (control.File, error) {
	value, err := getExisting(ctx, r, nil, controlKey, lsn)
	if err != nil {
		return control.File{}, err
	}
	if len(value) == 0 || value[0] != mappingVersion {
		return control.File{}, schemas.Errorf(schemas.CodeBroken, "this timeline was stored by a newer release of Varve: upgrade the pageserver")
	}
	return control.Parse(value[1:])
}

// getExisting reads a key that other keys say is there.
func getExisting(ctx context.Context, r kv.Reader, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	value, err := r.Get(ctx, dst, key, lsn)
	return value, mustExist(err, key, lsn)
}

// getPages reads a run of pages that other keys say are there.
func getPages(ctx context.Context, r kv.Reader, dst []byte, first schemas.Key, count int, lsn schemas.LSN) ([]byte, error) {
	pages, err := r.GetRun(ctx, dst, first, count, lsn)
	if err != nil {
		return dst, mustExist(err, first, lsn)
	}
	if len(pages)-len(dst) != count*schemas.PageSize {
		return dst, damaged("%d pages from key %s have %d bytes at %s", count, first, len(pages)-len(dst), lsn)
	}
	return pages, nil
}

func mustExist(err error, key schemas.Key, lsn schemas.LSN) error {
	if errors.Is(err, kv.ErrNotFound) {
		return damaged("key %s, or one in the run from it, is missing at %s", key, lsn)
	}
	return err
}

func damaged(format string, args ...any) error {
	return schemas.Errorf(schemas.CodeBroken, "%s: the timeline's layers are damaged; branch from an earlier LSN", fmt.Sprintf(format, args...))
}
