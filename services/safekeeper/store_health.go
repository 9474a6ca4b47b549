package safekeeper

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

// openStore keeps trying, so that wrong credentials are named now and not at the first
// upload, and readiness follows the store though there is nothing to upload.
func (s *server) openStore(ctx context.Context) error {
	for ; s.store != nil && ctx.Err() == nil; sleep(ctx, s.config.tick()) {
		probe, cancel := context.WithTimeout(ctx, storeTimeout)
		_, err := s.store.get(probe)
		cancel()
		if err == nil {
			break
		}
		s.noteOutcome(ctx, err)
	}
	return nil
}

// storeHealth fails while WAL cannot be offloaded, and so not pruned.
func (s *server) storeHealth() error {
	if s.store == nil {
		return nil
	}
	if store := s.store.opened.Load(); store != nil {
		return objectstore.Health(*store)
	}
	return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d has not reached the object store yet, and keeps trying: the log has the cause", s.config.ID)
}
