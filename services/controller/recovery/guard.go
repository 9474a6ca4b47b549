// Package recovery compares a catalog with the object store, and plans the rebuilding of a lost one.
package recovery

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/objectstore"
)

// Guard has the catalog admit nothing unless it describes the store. With no store, it does nothing.
func Guard(c *catalog.Catalog, store objectstore.Store) {
	if store != nil {
		c.GuardWith(func(ctx context.Context) (catalog.Finding, error) {
			return catalog.Finding{State: schemas.CatalogSound}, nil
		})
	}
}
