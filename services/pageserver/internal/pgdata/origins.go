package pgdata

import (
	"context"
	"hash/crc32"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/conf"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	originSet  = 0x00 // | remote LSN 8 | origin 2 | may go back 1 |
	originDrop = 0x10 // | origin 2 |

	// These two mark changes, and have no progress of their own.
	noOrigin       = 0
	doNotReplicate = 0xFFFF

	originsPath     = conf.OriginsPath
	originsMagic    = 0x1257DADE
	originEntrySize = 16
	originLSNAt     = 8
)

// origins is how far each replication origin has got in its remote log. A subscription
// that lost it would apply rows twice. The file is a magic number, this, and a checksum.
//
//	| origin 2 | padding 6 | remote LSN 8 |, any number of times
type origins []byte

func readOrigins(ctx context.Context, r kv.Reader, lsn schemas.LSN) (origins, error) {
	value, err := getExisting(ctx, r, nil, originsKey, lsn)
	if err == nil && len(value)%originEntrySize != 0 {
		return nil, damaged("the replication origins at %s have %d bytes", lsn, len(value))
	}
	return value, err
}

// find returns the offset of an origin's entry, or the length if it has none.
func (o origins) find(origin uint16) (offset int) {
	for offset < len(o) && le.Uint16(o[offset:]) != origin {
		offset += originEntrySize
	}
	return offset
}

func (o origins) file() []byte {
	return withChecksum(append(le.AppendUint32(nil, originsMagic), o...))
}

func parseOriginsFile(file []byte) (origins, bool) {
	body, ok := withoutChecksum(file)
	f := fields{rest: body}
	magic := f.uint32()
	return f.rest, ok && magic == originsMagic && len(f.rest)%originEntrySize == 0
}

func withChecksum(data []byte) []byte {
	return le.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func withoutChecksum(file []byte) (data []byte, ok bool) {
	n := len(file) - crc32.Size
	if n < 0 {
		return nil, false
	}
	return file[:n], le.Uint32(file[n:]) == crc32.Checksum(file[:n], castagnoli)
}

func (in *Ingest) replicationOrigin(rec *wal.Record) error {
	f := fields{rest: rec.Main}
	switch rec.Op() {
	case originSet:
		remote, origin, mayGoBack := f.uint64(), f.uint16(), f.bool()
		if f.short {
			return errMalformed
		}
		in.advanceOrigin(origin, remote, mayGoBack)
	case originDrop:
		origin := f.uint16()
		if f.short {
			return errMalformed
		}
		in.dropOrigin(origin)
	default:
		return errUnsupported
	}
	return nil
}

func (in *Ingest) advanceOrigin(origin uint16, remote uint64, mayGoBack bool) {
	c := in.cluster
	if c == nil || origin == noOrigin || origin == doNotReplicate {
		return
	}
	at := c.origins.find(origin)
	if at == len(c.origins) {
		c.origins = le.AppendUint64(le.AppendUint64(c.origins, uint64(origin)), remote)
	} else if progress := c.origins[at+originLSNAt:]; mayGoBack || le.Uint64(progress) < remote {
		le.PutUint64(progress, remote)
	}
	in.out.put(originsKey, kv.Image, c.origins)
}

func (in *Ingest) dropOrigin(origin uint16) {
	c := in.cluster
	if c == nil {
		return
	}
	if at := c.origins.find(origin); at < len(c.origins) {
		c.origins = slices.Delete(c.origins, at, at+originEntrySize)
		in.out.put(originsKey, kv.Image, c.origins)
	}
}

func (s *snapshotWriter) origins() {
	var progress origins
	if s.err == nil {
		progress, s.err = readOrigins(s.ctx, s.store, s.lsn)
	}
	s.file(originsPath, progress.file())
}

func (im *importer) addOrigins() error {
	im.values[originsKey] = nil
	if im.origins.size == 0 {
		return nil
	}
	file, err := im.read(im.origins)
	if err != nil {
		return err
	}
	progress, ok := parseOriginsFile(file)
	if !ok {
		return badArchive("%s fails its checksum: copy it again", originsPath)
	}
	im.values[originsKey] = progress
	return nil
}
