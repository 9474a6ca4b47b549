package pgdata

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"io"
	"maps"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/redo"
)

// readBytes spares the connection a call for each page.
const readBytes = 128 << 10

// importer turns an archive into images.
type importer struct {
	*archive
	file     control.File
	share    kv.Share
	put      func(schemas.Key, []byte) error
	backup   *schemas.Backup // Nil unless the server was running.
	start    schemas.LSN
	settings []byte
	sizes    map[schemas.RelTag]schemas.BlockNumber
	values   map[schemas.Key][]byte // All but relations' pages, which sort before them.
}

// Import reads a tar of a data directory, in any order: a cleanly stopped one, or one that
// starts with a schemas.BackupEntry. It calls put with keys and their images at the origin's
// start, in ascending runs that end in kv.RunBreak; put must not keep them.
func Import(ctx context.Context, stream io.Reader, share kv.Share, put func(schemas.Key, []byte) error) (schemas.LogOrigin, error) {
	a, err := newArchive()
	if err != nil {
		return schemas.LogOrigin{}, err
	}
	defer a.spool.Close()
	im := &importer{archive: a, share: share, put: put, sizes: map[schemas.RelTag]schemas.BlockNumber{}, values: map[schemas.Key][]byte{}}
	if err := a.readAll(ctx, bufio.NewReaderSize(stream, readBytes), im.take); err != nil {
		return schemas.LogOrigin{}, err
	}
	steps := []func() error{im.addControl, im.addDirectories}
	if share.Index == 0 {
		steps = append(steps, im.addRelMaps, im.addSLRUs, im.addPrepared, im.addOrigins, im.addSettings)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return schemas.LogOrigin{}, err
		}
	}
	return im.file.Origin(im.start), im.putAll(ctx)
}

func (im *importer) addControl() error {
	if im.control.size == 0 {
		return badArchive("it has no %s: archive the folder's contents, with relative names", controlPath)
	}
	data, err := im.parseControl()
	if err != nil {
		return err
	}
	lastRecord := im.file.CheckpointAt
	switch {
	case im.backup != nil:
		if data, err = im.startFromBackup(); err != nil {
			return err
		}
		lastRecord = im.start // It is unknown, and nothing can start there.
	case !im.file.CleanlyStopped():
		return badArchive("its server is running or crashed: start it if need be, and stop it with pg_ctl stop")
	default:
		im.start = im.file.CheckpointEnd()
	}
	im.values[controlKey] = append([]byte{mappingVersion}, data...)
	im.values[recordsKey(chunkOf(im.start))] = appendRecordEntry(nil, lastRecord, im.start)
	if im.share.Index == 0 {
		im.values[countersKey] = countersOf(im.file.Checkpoint).append(nil)
		im.values[tablespacesKey] = im.tablespaces
	}
	return nil
}

func (im *importer) parseControl() (data []byte, err error) {
	if data, err = im.read(im.control); err == nil {
		im.file, err = control.Parse(data)
	}
	return data, err
}

func (im *importer) addDirectories() error {
	im.values[databasesKey] = im.databases
	for id := range im.databases.all() {
		im.values[databaseByID(id).key(kindDirectory)] = nil
	}
	for _, rel := range im.sortedForks() {
		blocks, err := im.forkSize(rel)
		if err != nil {
			return err
		}
		im.sizes[rel] = blocks
		im.values[sizeKey(rel)] = forkSize{blocks, im.file.ChecksumVersion != 0}.append(nil)
		directory := databaseOf(rel).key(kindDirectory)
		im.values[directory] = appendEntry(im.values[directory], forkID(rel), uint32(blocks))
	}
	return nil
}

func (im *importer) sortedForks() []schemas.RelTag {
	return slices.SortedFunc(maps.Keys(im.forks), func(a, b schemas.RelTag) int { return sizeKey(a).Compare(sizeKey(b)) })
}

func (im *importer) addRelMaps() (err error) {
	if _, found := im.relMaps[database{tablespace: globalTablespace}]; !found || len(im.segments[commitLog]) == 0 {
		return badArchive("it lacks global/%s or %s: archive the whole folder", relMapFile, slruFolders[commitLog])
	}
	for db, at := range im.relMaps {
		if im.values[db.key(kindRelMap)], err = im.read(at); err != nil {
			return err
		}
	}
	return nil
}

func (im *importer) addSLRUs() error {
	for s := range slruCount {
		var segments table
		for segment, at := range im.segments[s] {
			if im.backup != nil {
				at.size -= at.size % schemas.PageSize // The log has the page that was being added.
			}
			if at.size%schemas.PageSize != 0 || at.size > pagesPerSegment*schemas.PageSize || segment > absent/pagesPerSegment {
				return badArchive("%s/%04X, of %d bytes, is not a segment: copy it again", slruFolders[s], segment, at.size)
			}
			data, err := im.read(at)
			if err != nil {
				return err
			}
			pages := uint32(0)
			for page := range slices.Chunk(data, schemas.PageSize) {
				im.values[s.pageKey(segment*pagesPerSegment+pages)] = page
				pages++
			}
			segments = segments.with(uint64(segment), pages)
		}
		im.values[s.segmentsKey()] = segments
	}
	return nil
}

func (im *importer) addPrepared() error {
	var xids table
	for xid, at := range im.prepared {
		data, err := im.read(at)
		if err != nil {
			return err
		}
		state, ok := withoutChecksum(data)
		if !ok && im.backup != nil && isHalfWritten(data) {
			continue // A later checkpoint was writing it, so the log has it.
		}
		if !ok {
			return badArchive("%s/%08X fails its checksum: copy it again", twoPhaseFolder, xid)
		}
		im.values[twoPhaseKey(xid)] = state
		xids = xids.with(uint64(xid), 0)
	}
	im.values[preparedKey] = xids
	return nil
}

func (im *importer) putAll(ctx context.Context) error {
	for _, rel := range im.sortedForks() {
		for _, file := range slices.Sorted(maps.Keys(im.forks[rel])) {
			at, first := im.forks[rel][file], int64(file)*blocksPerFile
			blocks := min(at.size/schemas.PageSize, int64(im.sizes[rel])-first)
			if at.offset == notSpooled || blocks <= 0 {
				continue
			}
			if err := im.putPages(ctx, rel, schemas.BlockNumber(first), blocks, io.NewSectionReader(im.spool, at.offset, at.size)); err != nil {
				return err
			}
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(im.values), schemas.Key.Compare) {
		if err := im.put(key, im.values[key]); err != nil {
			return err
		}
	}
	return nil
}

func (im *importer) putPages(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, count int64, pages io.Reader) error {
	page, check := make([]byte, schemas.PageSize), make([]byte, schemas.PageSize)
	for block := first; block < first+schemas.BlockNumber(count); block++ {
		if _, err := io.ReadFull(pages, page); err != nil || ctx.Err() != nil {
			return cmp.Or(ctx.Err(), err)
		}
		if !im.share.Owns(rel, block) {
			continue
		}
		// Reads set checksums afresh, which would hide damage from before the import. A
		// backup may have torn pages, and the server that sent it has checked the others.
		if im.backup == nil && im.file.ChecksumVersion != 0 {
			copy(check, page)
			if redo.SetChecksum(check, block); !bytes.Equal(check, page) {
				return badArchive("block %d of relation %s fails its checksum: repair the source", block, rel)
			}
		}
		if err := im.put(pageKey(rel, block), page); err != nil {
			return err
		}
	}
	return nil
}
