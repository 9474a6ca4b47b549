package client

import (
	"bytes"
	"context"
	"log/slog"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/safekeeper/internal/archive"
)

// ReadOffloaded passes committed WAL from the object store to deliver, with no
// safekeeper's help, up to the first gap. A damaged object counts as a gap, unless
// another holds the same WAL. It keeps one segment in memory.
func ReadOffloaded(ctx context.Context, store objectstore.Store, ref schemas.TimelineRef, origin schemas.LogOrigin, from schemas.LSN, deliver func(at schemas.LSN, wal []byte) error) error {
	if origin.SegmentSize == 0 || from < origin.Start {
		return schemas.Errorf(schemas.CodeInvalid, "timeline %s has no WAL at %s: its origin is %+v", ref, from, origin)
	}
	a := archive.Archive{Store: store, Timeline: ref, Origin: origin}
	listing, err := a.List(ctx)
	if err != nil {
		return err
	}
	var wal bytes.Buffer
	for objects := a.Covering(listing, from); len(objects) > 0; objects = a.Covering(listing, from) {
		object := objects[0]
		wal.Reset()
		err := a.Get(ctx, object, object.To, &wal)
		if code := schemas.CodeOf(err); code == schemas.CodeBroken || code == schemas.CodeNotFound {
			slog.Warn("Passing over offloaded WAL", "error", err)
			delete(listing, object.Key)
			continue
		}
		if err == nil {
			err = deliver(from, wal.Bytes()[from-object.From:])
		}
		if err != nil {
			return err
		}
		from = object.To
	}
	return nil
}
