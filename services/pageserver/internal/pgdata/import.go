package pgdata

import (
	"bytes"
	"context"
	"io"
	"maps"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/redo"
)

// importer turns an archive into images.
type importer struct {
	*archive
	file   control.File
	share  kv.Share
	sizes  map[schemas.RelTag]schemas.BlockNumber
	values map[schemas.Key][]byte // All but relations' pages, which sort before them.
}

// Import reads a tar of a cleanly stopped data directory, in any order. It calls put
// with ascending keys and their images at the origin's start; put must not keep them.
func Import(ctx context.Context, stream io.Reader, share kv.Share, put func(schemas.Key, []byte) error) (schemas.LogOrigin, error) {
	a, err := newArchive()
	if err != nil {
		return schemas.LogOrigin{}, err
	}
	defer a.spool.Close()
	if err := a.readAll(ctx, stream); err != nil {
		return schemas.LogOrigin{}, err
	}
	im := &importer{archive: a, share: share, sizes: map[schemas.RelTag]schemas.BlockNumber{}, values: map[schemas.Key][]byte{}}
	steps := []func() error{im.addControl, im.addDirectories}
	if share.Index == 0 {
		steps = append(steps, im.addRelMaps, im.addSLRUs, im.addPrepared, im.addOrigins)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return schemas.LogOrigin{}, err
		}
	}
	return im.file.Origin(im.file.CheckpointEnd()), im.putAll(ctx, put)
}

func (im *importer) addControl() error {
	if im.control.size == 0 {
		return badArchive("it has no %s: archive the folder's contents, with relative names", controlPath)
	}
	data, err := im.read(im.control)
	if err != nil {
		return err
	}
	if im.file, err = control.Parse(data); err != nil {
		return err
	}
	if !im.file.CleanlyStopped() {
		return badArchive("its server is running or crashed: start it if need be, and stop it with pg_ctl stop")
	}
	end := im.file.CheckpointEnd()
	im.values[controlKey] = append([]byte{mappingVersion}, data...)
	im.values[recordsKey(chunkOf(end))] = appendRecordEntry(nil, im.file.CheckpointAt, end)
	if im.share.Index == 0 {
		im.values[countersKey] = countersOf(im.file.Checkpoint).append(nil)
		im.values[tablespacesKey] = im.tablespaces
	}
	return nil
}

func (im *importer) addDirectories() error {
	im.values[databasesKey] = im.databases
	for id := range im.databases.all() {
		im.values[databaseByID(id).key(kindDirectory)] = nil
	}
	for _, rel := range im.sortedForks() {
		blocks, err := im.blocks(rel)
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
		if !ok {
			return badArchive("%s/%08X fails its checksum: copy it again", twoPhaseFolder, xid)
		}
		im.values[twoPhaseKey(xid)] = state
		xids = xids.with(uint64(xid), 0)
	}
	im.values[preparedKey] = xids
	return nil
}

func (im *importer) putAll(ctx context.Context, put func(schemas.Key, []byte) error) error {
	for _, rel := range im.sortedForks() {
		if err := im.putPages(ctx, rel, put); err != nil {
			return err
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(im.values), schemas.Key.Compare) {
		if err := put(key, im.values[key]); err != nil {
			return err
		}
	}
	return nil
}

func (im *importer) putPages(ctx context.Context, rel schemas.RelTag, put func(schemas.Key, []byte) error) error {
	page, check := make([]byte, schemas.PageSize), make([]byte, schemas.PageSize)
	for block := range im.sizes[rel] {
		if err := ctx.Err(); err != nil {
			return err
		}
		if !im.share.Owns(rel, block) {
			continue
		}
		file := im.forks[rel][uint32(block/blocksPerFile)]
		if _, err := im.spool.ReadAt(page, file.offset+int64(block%blocksPerFile)*schemas.PageSize); err != nil {
			return err
		}
		// Reads set checksums afresh, which would hide damage from before the import.
		if im.file.ChecksumVersion != 0 {
			copy(check, page)
			if redo.SetChecksum(check, block); !bytes.Equal(check, page) {
				return badArchive("block %d of relation %s fails its checksum: repair the source", block, rel)
			}
		}
		if err := put(pageKey(rel, block), page); err != nil {
			return err
		}
	}
	return nil
}
