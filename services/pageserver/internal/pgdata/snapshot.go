package pgdata

import (
	"archive/tar"
	"context"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// snapshotWriter keeps its first failure, and does nothing after it.
type snapshotWriter struct {
	ctx    context.Context
	store  kv.Reader
	lsn    schemas.LSN
	tar    *tar.Writer
	buffer []byte
	err    error
}

// WriteSnapshot writes the stream that schemas.SnapshotEntry describes, from partition
// 0. lsn is the end of a record, and lastRecord is that record's start.
func WriteSnapshot(ctx context.Context, w io.Writer, r kv.Reader, lsn, lastRecord schemas.LSN) error {
	file, err := readControl(ctx, r, lsn)
	if err != nil {
		return err
	}
	if err := checkConsistent(&file, lsn); err != nil {
		return err
	}
	next, err := readCounters(ctx, r, lsn)
	if err != nil {
		return err
	}
	next.copyTo(&file.Checkpoint)
	file.TrackCommitTimestamp = next.tracksTimes() // The server logs a change only if it differs from this.
	release, version := releaseFolder(&file), fmt.Appendf(nil, "%d\n", file.Version())

	s := &snapshotWriter{ctx: ctx, store: r, lsn: lsn, tar: tar.NewWriter(w)}
	databases := s.table(databasesKey)
	description, err := json.Marshal(schemas.Snapshot{
		LSN: lsn, LastRecord: lastRecord, Control: file.Encode(), Relations: s.relations(databases, release),
	})
	if err != nil {
		return err
	}
	s.file(schemas.SnapshotEntry, description)
	s.file(versionFile, version)
	s.folders(release)
	s.databases(databases, release, version)
	s.slru(commitLog, uint32(next.nextXID)/xidsPerPage)
	s.slru(multiOffsets, next.nextMulti/multisPerPage)
	s.slru(multiMembers, next.nextMember/membersPerPage)
	if next.tracksTimes() {
		s.slru(commitTimes, uint32(next.nextXID)/timesPerPage)
	}
	s.origins()
	s.prepared(file.Version(), next.nextXID)
	s.carriedFiles()
	if s.err != nil {
		return s.err
	}
	return s.tar.Close()
}

func (s *snapshotWriter) relations(databases table, release string) (files []schemas.RelationFile) {
	for id := range databases.all() {
		db := databaseByID(id)
		folder := db.path(release)
		for id, blocks := range s.table(db.key(kindDirectory)).all() {
			rel := db.fork(id)
			if int(rel.Fork) >= len(forkSuffixes) {
				s.err = damaged("relation %s is listed at %s", rel, s.lsn)
				return nil
			}
			path := fmt.Sprintf("%s/%d%s", folder, rel.Relation, forkSuffixes[rel.Fork])
			files = append(files, schemas.RelationFile{Tag: rel, Path: path, Blocks: schemas.BlockNumber(blocks)})
		}
	}
	return files
}

func (s *snapshotWriter) folders(release string) {
	for _, name := range fixedFolders {
		s.folder(name)
	}
	for oid := range s.table(tablespacesKey).all() {
		s.folder(fmt.Sprintf("pg_tblspc/%d", oid))
		s.folder(fmt.Sprintf("pg_tblspc/%d/%s", oid, release))
	}
}

func (s *snapshotWriter) databases(databases table, release string, version []byte) {
	for id, flags := range databases.all() {
		db := databaseByID(id)
		folder := db.path(release)
		s.folder(folder)
		if flags != hasRelMap {
			continue // It must be able to become empty, or its tablespace could never be dropped.
		}
		s.file(folder+"/"+relMapFile, s.value(db.key(kindRelMap)))
		if db.tablespace != globalTablespace {
			s.file(folder+"/"+versionFile, version)
		}
	}
}

// slru writes an SLRU's files. A starting server reads the page that its next entry
// goes on, which the log may not have reached: that page is added as zeros.
func (s *snapshotWriter) slru(which slru, nextPage uint32) {
	segments := s.table(which.segmentsKey())
	nextSegment := uint64(nextPage / pagesPerSegment)
	if _, found := segments.get(nextSegment); !found {
		segments = segments.with(nextSegment, 0)
	}
	for segment, pages := range segments.all() {
		s.buffer = s.buffer[:0]
		if pages > 0 && s.err == nil {
			s.buffer, s.err = getPages(s.ctx, s.store, s.buffer, which.pageKey(uint32(segment)*pagesPerSegment), int(pages), s.lsn)
		}
		for ; segment == nextSegment && pages <= nextPage%pagesPerSegment; pages++ {
			s.buffer = append(s.buffer, zeroPage[:]...)
		}
		s.file(fmt.Sprintf("%s/%04X", slruFolders[which], segment), s.buffer)
	}
}

func (s *snapshotWriter) prepared(version schemas.PGVersion, nextXID uint64) {
	for xid := range s.table(preparedKey).all() {
		s.file(twoPhaseFolder+"/"+twoPhaseName(version, uint32(xid), nextXID), withChecksum(s.value(twoPhaseKey(uint32(xid)))))
	}
}

func (s *snapshotWriter) table(key schemas.Key) (t table) {
	if s.err == nil {
		t, s.err = readTable(s.ctx, s.store, key, s.lsn)
	}
	return t
}

func (s *snapshotWriter) value(key schemas.Key) (value []byte) {
	if s.err == nil {
		value, s.err = getExisting(s.ctx, s.store, nil, key, s.lsn)
	}
	return value
}

func (s *snapshotWriter) folder(name string) {
	if s.err == nil {
		s.err = s.tar.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: 0o700})
	}
}

func (s *snapshotWriter) file(name string, data []byte) {
	if s.err == nil {
		s.err = s.tar.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o600, Size: int64(len(data))})
	}
	if s.err == nil {
		_, s.err = s.tar.Write(data)
	}
}
