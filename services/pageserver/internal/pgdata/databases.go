package pgdata

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	databaseCopyFiles   = 0x00
	databaseCreateEmpty = 0x10 // Its relations and its relation map follow in the log.
	databaseDrop        = 0x20
	tablespaceCreate    = 0x00
	tablespaceDrop      = 0x10
	relMapUpdate        = 0x00

	oidSize       = 4
	copyRunBlocks = 64 // Divides a stripe, so a run belongs to one partition.
)

func (in *Ingest) database(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	switch rec.Op() {
	case databaseCopyFiles:
		to, from := f.database(), f.database()
		if f.short || to == from {
			return errMalformed
		}
		if rec.End <= in.backupEnd && from.oid != template0 {
			return errCopiedDuringBackup
		}
		in.copyDatabase(to, from)
	case databaseCreateEmpty:
		db := f.database()
		if f.short {
			return errMalformed
		}
		in.dropDatabase(db)
		in.createDirectory(db)
	case databaseDrop:
		oid, tablespaces := f.oid(), f.array(oidSize)
		if f.short {
			return errMalformed
		}
		for tablespaces.more() {
			in.dropDatabase(database{tablespace: tablespaces.oid(), oid: oid})
		}
	default:
		return errUnsupported
	}
	return nil
}

func (in *Ingest) dropDatabase(db database) {
	if _, found := in.databases.get(db.id()); !found {
		return
	}
	for id := range in.directory(db).all() {
		in.out.put(sizeKey(db.fork(id)), kv.Image, nil)
	}
	in.databases.remove(&in.out, db.id())
	delete(in.directories, db)
}

// copyDatabase is the one place where ingest reads pages: the record holds none.
func (in *Ingest) copyDatabase(to, from database) {
	source := in.directory(from) // Unknown, and so empty, if it has held only temporary tables.
	in.dropDatabase(to)
	in.createDirectory(to)
	buffer := make([]byte, 0, copyRunBlocks*schemas.PageSize)
	for id, blocks := range source.all() {
		in.copyPages(buffer, to.fork(id), from.fork(id), blocks)
		in.setSize(to.fork(id), schemas.BlockNumber(blocks))
	}
	if flags, _ := in.databases.get(from.id()); flags == hasRelMap {
		var relMap []byte
		if in.cluster != nil {
			var err error
			relMap, err = getExisting(in.out.ctx, in.out.store, buffer, from.key(kindRelMap), in.out.lsn)
			in.out.fail(err)
		}
		in.setRelMap(to, relMap)
	}
}

func (in *Ingest) copyPages(buffer []byte, to, from schemas.RelTag, blocks uint32) {
	for done := 0; done < int(blocks) && in.out.err == nil; done += copyRunBlocks {
		block := schemas.BlockNumber(done)
		if !in.share.Owns(from, block) {
			continue
		}
		pages, err := getPages(in.out.ctx, in.out.store, buffer, pageKey(from, block), min(copyRunBlocks, int(blocks)-done), in.out.lsn)
		in.out.fail(err)
		for page := range slices.Chunk(pages, schemas.PageSize) {
			in.out.put(pageKey(to, block), kv.Image, page)
			block++
		}
	}
}

func (in *Ingest) relMap(rec *wal.Record) error {
	if rec.Op() != relMapUpdate {
		return errUnsupported
	}
	f := fields{rest: rec.Main}
	db, file := f.database(), f.array(1)
	if f.short {
		return errMalformed
	}
	in.setRelMap(db, file.rest)
	return nil
}

func (in *Ingest) setRelMap(db database, file []byte) {
	in.directory(db)
	in.databases.set(&in.out, db.id(), hasRelMap)
	if in.cluster != nil {
		in.out.put(db.key(kindRelMap), kv.Image, file)
	}
}

// tablespace ignores the path in the record, which two branches must not share.
func (in *Ingest) tablespace(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	oid, value := f.oid(), uint32(0)
	if f.short {
		return errMalformed
	}
	switch rec.Op() {
	case tablespaceCreate:
	case tablespaceDrop:
		value = absent
		for id := range slices.Clone(in.databases.table).all() {
			if db := databaseByID(id); db.tablespace == oid {
				in.dropDatabase(db)
			}
		}
	default:
		return errUnsupported
	}
	if in.cluster != nil {
		in.cluster.tablespaces.set(&in.out, uint64(oid), value)
	}
	return nil
}
