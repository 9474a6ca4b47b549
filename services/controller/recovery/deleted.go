package recovery

import (
	"context"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

const (
	// deletedName sorts after the partitions' folders, so a sweep in key order takes it last.
	deletedName = "deleted.json"
	deletedBody = `{"format":"varve-deleted","version":1}`
)

func tenantPrefix(id schemas.TenantID) string { return pageserver.TenantsFolder + id.String() + "/" }

// MarkDeleted keeps a recovery from bringing back a tenant that vacuum has yet to remove.
func MarkDeleted(ctx context.Context, store objectstore.Store, id schemas.TenantID) error {
	return store.Put(ctx, tenantPrefix(id)+deletedName, strings.NewReader(deletedBody))
}
