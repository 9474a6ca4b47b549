package pgdata

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
)

// LogicalSize returns the bytes of all relations at lsn. Any partition can tell.
func LogicalSize(ctx context.Context, r kv.Reader, lsn schemas.LSN) (size int64, err error) {
	databases, err := readTable(ctx, r, databasesKey, lsn)
	if err != nil {
		return 0, err
	}
	for id := range databases.all() {
		forks, err := readTable(ctx, r, databaseByID(id).key(kindDirectory), lsn)
		if err != nil {
			return 0, err
		}
		for _, blocks := range forks.all() {
			size += int64(blocks) * schemas.PageSize
		}
	}
	return size, nil
}
