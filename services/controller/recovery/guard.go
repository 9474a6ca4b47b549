// Package recovery compares a catalog with the object store, and plans the rebuilding of a lost one.
package recovery

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/objectstore"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// Guard has the catalog admit nothing unless it describes the store. With no store, it does nothing.
func Guard(c *catalog.Catalog, store objectstore.Store, token schemas.Secret) {
	if store == nil {
		return
	}
	c.GuardWith(func(ctx context.Context) (catalog.Finding, error) {
		census, err := TakeCensus(ctx, store, func(string) {})
		if err != nil {
			return catalog.Finding{}, err
		}
		return census.Compare(ctx, c, store, token)
	})
}

// Compare says how the catalog stands to the store. The catalog is read after the census
// was taken, so a sound one has granted all that it shows, however busy the cluster is.
func (census Census) Compare(ctx context.Context, c *catalog.Catalog, store objectstore.Store, token schemas.Secret) (none catalog.Finding, err error) {
	logs := &witnesses{token: token, silent: map[schemas.NodeID]bool{}}
	known, err := c.Knowledge(ctx)
	if err != nil {
		return none, err
	}
	for _, ref := range census.partitions() {
		if known.Awaited[ref.Tenant] {
			continue
		}
		found, finding := census.folders[ref], catalog.Finding{State: schemas.CatalogBehind}
		if p, ok := known.Partitions[ref]; ok {
			finding.Evidence, err = beyond(ctx, c, store, logs, ref, found, p)
		} else if first := known.Partitions[schemas.PartitionRef{Tenant: ref.Tenant}]; found.newest.Epoch() < first.Last.Epoch() {
			continue // A late upload of a child that a lost catalog had registered.
		} else if finding.Evidence, err = stranger(ctx, store, ref, found); len(known.Partitions) == 0 && known.Epoch == 0 {
			finding.State = schemas.CatalogLost
			if count := len(census.Tenants()); finding.Evidence != "" && count > 1 {
				finding.Evidence = fmt.Sprint(count, " tenants")
			}
		}
		if err != nil || finding.Evidence != "" {
			return finding, err
		}
	}
	return catalog.Finding{State: schemas.CatalogSound}, nil
}

// stranger returns evidence of a partition that the catalog lacks. A late upload of a deleted
// tenant is none, nor is a tenant that vacuum has removed since the census.
func stranger(ctx context.Context, store objectstore.Store, ref schemas.PartitionRef, found folder) (string, error) {
	if found.manifest == "" {
		return "", nil
	}
	if there, err := exists(ctx, store, found.manifest); err != nil || !there {
		return "", err
	}
	return "tenant " + ref.Tenant.String(), nil
}

// beyond returns evidence that a partition has gone on without the catalog.
func beyond(ctx context.Context, c *catalog.Catalog, store objectstore.Store, logs *witnesses, ref schemas.PartitionRef, found folder, p catalog.Grants) (string, error) {
	switch {
	case p.Deleted:
		return "", nil
	case found.newest > p.Last:
		return fmt.Sprintf("txn %d of partition %s, where the catalog has only come to %d", found.newest, ref, p.Last), nil
	case found.sealed <= p.Committed.Txn:
		return "", nil
	}
	committed, err := wasCommitted(ctx, c, store, logs, ref, found, p)
	if err != nil || !committed {
		return "", err
	}
	// Or it has been committed since the catalog was read.
	if now, err := c.Partition(ctx, ref); err != nil || now.Committed != p.Committed || now.Node == 0 {
		return "", err
	}
	return fmt.Sprintf("a commit of txn %d of partition %s, where the catalog's last is %d", found.sealed, ref, p.Committed.Txn), nil
}

// wasCommitted tells a txn that a later state of the catalog committed from one that is
// merely sealed: it has a timeline that is news, vacuum has taken the commit before it, or
// the WAL after that one has been pruned.
func wasCommitted(ctx context.Context, c *catalog.Catalog, store objectstore.Store, logs *witnesses, ref schemas.PartitionRef, found folder, p catalog.Grants) (bool, error) {
	if p.Committed.Key != "" {
		if there, err := exists(ctx, store, p.Committed.Key); err != nil || !there {
			return true, err
		}
	}
	named, err := pageserver.TimelinesOf(ctx, store, found.manifest)
	if code := schemas.CodeOf(err); code == schemas.CodeNotFound || code == schemas.CodeBroken {
		return false, nil
	} else if err != nil {
		return false, err
	}
	for _, id := range named {
		timeline, err := c.Timeline(ctx, schemas.TimelineRef{Tenant: ref.Tenant, Timeline: id})
		if schemas.CodeOf(err) == schemas.CodeNotFound {
			return true, nil
		} else if err != nil {
			return false, err
		}
		if pruned, err := logs.prunedPast(ctx, c, timeline, ref.Index); err != nil || pruned {
			return pruned, err
		}
	}
	return false, nil
}

func exists(ctx context.Context, store objectstore.Store, key string) (bool, error) {
	body, err := store.Get(ctx, key)
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return true, body.Close()
}

func (census Census) partitions() []schemas.PartitionRef {
	refs := make([]schemas.PartitionRef, 0, len(census.folders))
	for ref := range census.folders {
		refs = append(refs, ref)
	}
	slices.SortFunc(refs, func(a, b schemas.PartitionRef) int { return strings.Compare(a.String(), b.String()) })
	return refs
}
