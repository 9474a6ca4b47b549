package pgdata

import (
	"archive/tar"
	"context"
	"encoding/json"
	"errors"
	"io"
	"path"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/carried"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// The copy of a running server is stored at the redo point of its checkpoint, though each
// file is from some later moment. Ingest then does what recovery would: the first change
// to a page after that point carries its image, and every creation, truncation and drop is
// made again. The state is sound from the backup's end on, which pg_control keeps.

const (
	// streamedBytes is the size from which a relation's file goes straight into layers of
	// its own. Smaller ones wait in the spool, to share a layer with their neighbours.
	streamedBytes = 2 << 20
	notSpooled    = -1
	maxEntryBytes = 1 << 20

	template0 = 4 // The one database that takes no connections, and so never changes.
)

// The log has no page of such a copy, and the backup may have found its original changed or gone.
var errCopiedDuringBackup = errors.New("a database was moved to another tablespace, or copied with STRATEGY file_copy, during the base backup; " +
	"import again from a backup during which none is")

// take handles the entries that need no spool, and reports whether this was one.
func (im *importer) take(ctx context.Context, header *tar.Header, content io.Reader) (taken bool, err error) {
	switch name := path.Clean(header.Name); {
	case header.Typeflag != tar.TypeReg:
	case name == schemas.BackupEntry:
		return true, im.takeBackup(content)
	case name == schemas.SettingsEntry:
		im.settings, err = io.ReadAll(io.LimitReader(content, maxEntryBytes))
		return true, err
	case header.Size >= streamedBytes && (im.backup != nil || im.control.size > 0):
		return im.takePages(ctx, name, header.Size, content)
	}
	return false, nil
}

func (im *importer) takeBackup(content io.Reader) error {
	if im.backup == nil && len(im.forks) > 0 {
		return badArchive("%s follows other files: send it first", schemas.BackupEntry)
	}
	data, err := io.ReadAll(io.LimitReader(content, maxEntryBytes))
	if err != nil {
		return err
	}
	im.backup = new(schemas.Backup)
	if err := json.Unmarshal(data, im.backup); err != nil {
		return badArchive("%s is malformed (%w): run the same release of Varve everywhere", schemas.BackupEntry, err)
	}
	return nil
}

func (im *importer) takePages(ctx context.Context, name string, size int64, content io.Reader) (taken bool, err error) {
	db, inDatabase := parseDatabasePath(path.Dir(name))
	rel, file, isRelation := parseRelationName(db, path.Base(name))
	if !inDatabase || !isRelation {
		return false, nil
	}
	blocks, first := size/schemas.PageSize, int64(file)*blocksPerFile
	if blocks > blocksPerFile || first+blocks > maxBlock {
		return true, badArchive("%s has %d bytes, and is no file of a relation: check the source", name, size)
	}
	if im.backup == nil {
		if _, err := im.parseControl(); err != nil { // It says whether pages have checksums.
			return true, err
		}
	}
	im.addFile(name, extent{notSpooled, size})
	if err := im.putPages(ctx, rel, schemas.BlockNumber(first), blocks, content); err != nil {
		return true, err
	}
	return true, im.put(kv.RunBreak(), nil)
}

// startFromBackup sets the origin, and returns pg_control with the backup's end in it.
func (im *importer) startFromBackup() ([]byte, error) {
	if b := im.backup; b.Start == 0 || b.End <= b.Start || b.End < im.file.CheckpointAt {
		return nil, badArchive("the WAL from %s to %s cannot make it consistent: take the backup again", b.Start, b.End)
	}
	im.start = wal.EndBefore(im.backup.Start, im.file.WALSegmentSize)
	im.file.SetConsistentAt(im.backup.End)
	return im.file.Encode(), nil
}

// forkSize ends a backup's fork with its first file that is not full, as PostgreSQL does.
// The fork was that short at some time after the redo point, so the log has all beyond.
func (im *importer) forkSize(rel schemas.RelTag) (size schemas.BlockNumber, err error) {
	if im.backup == nil {
		return im.blocks(rel)
	}
	for file := uint32(0); size == schemas.BlockNumber(file)*blocksPerFile; file++ {
		size += schemas.BlockNumber(min(im.forks[rel][file].size/schemas.PageSize, blocksPerFile))
	}
	return size, nil
}

// isHalfWritten reports a file of pg_twophase that is shorter than its header says.
func isHalfWritten(file []byte) bool {
	f := fields{rest: file}
	_, length := f.uint32(), f.uint32()
	return f.short || len(file) < int(length)
}

func (im *importer) addSettings() error {
	if im.settings != nil {
		im.values[carriedKey(carried.Settings)] = append(le.AppendUint64(nil, uint64(im.start)), im.settings...)
	}
	return nil
}

// checkConsistent guards even a timeline whose import never finished, as one that a
// recovery has found in the object store.
func checkConsistent(file *control.File, lsn schemas.LSN) error {
	if end := file.ConsistentAt(); lsn < end {
		return schemas.Errorf(schemas.CodeInvalid, "the imported pages are not consistent at %s: use %s or a later LSN, or import again if the log ends before it", lsn, end)
	}
	return nil
}
