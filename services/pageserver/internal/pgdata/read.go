package pgdata

import (
	"context"
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/redo"
)

// ReadPages appends count pages of rel as of lsn, with checksums if the cluster uses
// them. A fork that does not exist then, or a page past its end, is CodeNotFound.
func ReadPages(ctx context.Context, r kv.Reader, dst []byte, rel schemas.RelTag, first schemas.BlockNumber, count int, lsn schemas.LSN) ([]byte, error) {
	if count <= 0 {
		return dst, schemas.Errorf(schemas.CodeInvalid, "cannot read %d pages of %s: ask for one or more", count, rel)
	}
	start := len(dst)
	value, err := r.Get(ctx, dst, sizeKey(rel), lsn) // It borrows the room that the pages will take.
	switch {
	case errors.Is(err, kv.ErrNotFound) || err == nil && len(value) == start:
		return dst, schemas.Errorf(schemas.CodeNotFound, "relation %s does not exist at %s", rel, lsn)
	case err != nil:
		return dst, err
	case len(value)-start != forkSizeBytes:
		return dst, damaged("the size of %s at %s has %d bytes", rel, lsn, len(value)-start)
	}
	size := parseForkSize(value[start:])
	if end := uint64(first) + uint64(count); end > uint64(size.blocks) {
		return dst, schemas.Errorf(schemas.CodeNotFound, "cannot read up to block %d of %s: it has %d blocks at %s", end-1, rel, size.blocks, lsn)
	}
	if dst, err = getPages(ctx, r, dst, pageKey(rel, first), count, lsn); err != nil {
		return dst, err
	}
	if size.checksums {
		for i := range count {
			redo.SetChecksum(dst[start+i*schemas.PageSize:][:schemas.PageSize], first+schemas.BlockNumber(i))
		}
	}
	return dst, nil
}
