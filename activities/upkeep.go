package activities

import (
	"context"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/objectstore"
)

// PartitionPage is the most that ListPartitions returns.
const PartitionPage = 100

// ListPartitions returns the partitions that follow after: of the tenants that have or had
// a name, or of all. It fails while the store is down, for then none could be worked on.
func (s *Steps) ListPartitions(ctx context.Context, tenant string, after *schemas.PartitionRef) ([]catalog.NamedPartition, error) {
	store, err := s.store()
	if err != nil {
		return nil, err
	}
	if _, err := holdsAny(ctx, store, pageserver.PartitionFolder(schemas.PartitionRef{})); err != nil {
		return nil, err
	}
	scope, err := s.catalog.UpkeepScope(ctx, tenant)
	if after != nil && schemas.CodeOf(err) == schemas.CodeNotFound {
		return nil, nil // Vacuum has just removed the last of it.
	} else if err != nil {
		return nil, err
	}
	return s.catalog.PartitionsAfter(ctx, scope, after, PartitionPage)
}

func holdsAny(ctx context.Context, store objectstore.Store, folder string) (bool, error) {
	for _, err := range store.List(ctx, folder) {
		return err == nil, err
	}
	return false, nil
}

// eachObject visits a folder's objects in order. Each counts as progress.
func eachObject(ctx context.Context, store objectstore.Store, folder string, visit func(objectstore.Object) error) error {
	for object, err := range store.List(ctx, folder) {
		if err == nil {
			progress(ctx, "listed "+object.Key)
			err = visit(object)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// walFolder is where safekeepers copy WAL to, under <tenant>/<timeline>/.
const walFolder = "wal/"

func logFolder(ref schemas.TimelineRef) string { return walFolder + ref.String() + "/" }

func one(object objectstore.Object) schemas.Tally {
	return schemas.Tally{Objects: 1, Bytes: object.Size}
}
