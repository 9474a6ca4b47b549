package pgdata

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	storageCreate   = 0x10
	storageTruncate = 0x20

	truncateMain       = 1 << 0
	truncateVisibility = 1 << 1

	// maxCachedBytes bounds the directories in memory, but for the one last loaded.
	maxCachedBytes    = 4 << 20
	directoryOverhead = 128
)

// directory returns a database's forks and their sizes. WAL does not say when a
// database first gets a folder in another tablespace, so one is made on first use.
func (in *Ingest) directory(db database) *liveTable {
	if dir := in.directories[db]; dir != nil {
		return dir
	}
	if _, found := in.databases.get(db.id()); !found {
		return in.createDirectory(db)
	}
	return in.cache(db, in.out.loadTable(db.key(kindDirectory)))
}

func (in *Ingest) cache(db database, dir *liveTable) *liveTable {
	if in.cachedBytes > maxCachedBytes {
		clear(in.directories)
		in.cachedBytes = 0
	}
	in.directories[db] = dir
	in.cachedBytes += len(dir.table) + directoryOverhead
	return dir
}

func (in *Ingest) createDirectory(db database) *liveTable {
	dir := &liveTable{key: db.key(kindDirectory)}
	dir.putImage(&in.out)
	in.databases.set(&in.out, db.id(), 0)
	return in.cache(db, dir)
}

// size creates nothing.
func (in *Ingest) size(rel schemas.RelTag) (blocks schemas.BlockNumber, found bool) {
	dir := in.directories[databaseOf(rel)]
	if dir == nil {
		if _, found := in.databases.get(databaseOf(rel).id()); !found {
			return 0, false
		}
		dir = in.directory(databaseOf(rel))
	}
	n, found := dir.lookUp(forkID(rel))
	return schemas.BlockNumber(n), found
}

// setSize makes the fork exist. The caller stores every page that it gains.
func (in *Ingest) setSize(rel schemas.RelTag, blocks schemas.BlockNumber) {
	in.freeSpace.forget(rel)
	in.directory(databaseOf(rel)).set(&in.out, forkID(rel), uint32(blocks))
	in.out.put(sizeKey(rel), kv.Image, forkSize{blocks, in.checksums}.append(in.out.small[:0]))
}

func (in *Ingest) shrink(rel schemas.RelTag, blocks schemas.BlockNumber) {
	if size, _ := in.size(rel); blocks < size {
		in.setSize(rel, blocks)
	}
}

func (in *Ingest) dropRelation(rel schemas.RelTag) {
	for rel.Fork = schemas.ForkMain; rel.Fork <= schemas.ForkInit; rel.Fork++ {
		if _, found := in.size(rel); found {
			in.directory(databaseOf(rel)).remove(&in.out, forkID(rel))
			in.out.put(sizeKey(rel), kv.Image, nil)
		}
	}
}

func (in *Ingest) storage(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	switch rec.Op() {
	case storageCreate:
		rel, fork := f.relation(), f.uint32()
		if f.short || fork > uint32(schemas.ForkInit) {
			return errMalformed
		}
		rel.Fork = schemas.Fork(fork)
		in.setSize(rel, 0)
	case storageTruncate:
		blocks, rel, forks := schemas.BlockNumber(f.uint32()), f.relation(), f.uint32()
		if f.short {
			return errMalformed
		}
		in.truncate(rel, blocks, forks)
	default:
		return errUnsupported
	}
	return nil
}

func (in *Ingest) truncate(rel schemas.RelTag, blocks schemas.BlockNumber, forks uint32) {
	if forks&truncateMain != 0 {
		in.shrink(rel, blocks)
		in.truncateFreeSpace(withFork(rel, schemas.ForkFreeSpace), blocks)
	}
	if forks&truncateVisibility != 0 {
		in.truncateVisibility(withFork(rel, schemas.ForkVisibility), blocks)
	}
}

func withFork(rel schemas.RelTag, fork schemas.Fork) schemas.RelTag {
	rel.Fork = fork
	return rel
}
