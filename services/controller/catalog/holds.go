package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// isSplitting is the condition that an unregistered child learns from a partition p.
const isSplitting = `EXISTS (SELECT FROM holds h WHERE h.tenant_id = p.tenant_id AND h.owner = p.index AND h.learns_from = p.index)`

// createChild has a child hold all that its parent owns or holds, and the parent's replicas create it.
func createChild(ctx context.Context, tx pgx.Tx, parent schemas.PartitionRef, child schemas.PartitionIndex) error {
	p, err := lockForTxn(ctx, tx, parent)
	if err != nil {
		return err
	}
	added, err := tx.Exec(ctx, `
		INSERT INTO holds (tenant_id, owner, holder, learns_from)
		SELECT $1, owner, $3, $2 FROM (SELECT $2::integer UNION SELECT owner FROM holds WHERE tenant_id = $1 AND holder = $2) owners (owner)
		ON CONFLICT DO NOTHING`, parent.Tenant, parent.Index, child)
	if err != nil || added.RowsAffected() == 0 {
		return err
	}
	return reviseReplicas(ctx, tx, p)
}

// discardChild drops the holds of a parent's unregistered child, if it has one, and has its replicas discard it.
func discardChild(ctx context.Context, tx pgx.Tx, parent schemas.PartitionRef) error {
	p, err := lockForTxn(ctx, tx, parent)
	if err != nil {
		return err
	}
	dropped, err := tx.Exec(ctx, `DELETE FROM holds WHERE tenant_id = $1 AND learns_from = $2`, parent.Tenant, parent.Index)
	if err != nil || dropped.RowsAffected() == 0 {
		return err
	}
	return reviseReplicas(ctx, tx, p)
}

// inherit starts a child, whose row has just been made, from its parent's last commit. So it has
// every branch that the parent has committed, and its WAL is kept from there on. Its txns are
// numbered on from the parent's. The replicas of both are left to be told.
func inherit(ctx context.Context, tx pgx.Tx, parent schemas.PartitionRef, child schemas.PartitionIndex) error {
	p, err := lockForTxn(ctx, tx, parent)
	if err != nil {
		return err
	}
	held, err := tx.Exec(ctx, `UPDATE holds SET learns_from = NULL WHERE tenant_id = $1 AND learns_from = $2 AND holder = $3`, parent.Tenant, parent.Index, child)
	if err != nil {
		return err
	}
	if held.RowsAffected() == 0 || p.Committed.Txn == 0 {
		return schemas.Errorf(schemas.CodeStale, "partition %d has learnt no commit of partition %s: split it again", child, parent)
	}
	err = execEach(ctx, tx, []string{
		`UPDATE partitions c SET last_txn = p.last_txn, committed_txn = p.committed_txn, manifest_key = p.manifest_key, manifest_sha256 = p.manifest_sha256
		 FROM partitions p WHERE p.tenant_id = $1 AND p.index = $2 AND c.tenant_id = $1 AND c.index = $3`,
		// The lock leaves out timelines that are about to be deleted.
		`INSERT INTO remote_consistent_lsns (tenant_id, timeline_id, partition, lsn)
		 SELECT r.tenant_id, r.timeline_id, $3, r.lsn FROM remote_consistent_lsns r JOIN timelines l ON (l.tenant_id, l.id) = (r.tenant_id, r.timeline_id)
		 WHERE r.tenant_id = $1 AND r.partition = $2 FOR KEY SHARE OF l`,
	}, parent.Tenant, parent.Index, child)
	if err != nil {
		return err
	}
	if err := deferLocations(ctx, tx, schemas.PartitionRef{Tenant: parent.Tenant, Index: child}, append(p.Secondaries, p.Node)); err != nil {
		return err
	}
	return reviseReplicas(ctx, tx, p)
}

// reviseReplicas raises a partition's revision, and leaves its location pending on all its replicas.
func reviseReplicas(ctx context.Context, tx pgx.Tx, p Partition) error {
	if p.Node == 0 {
		return nil // Its tenant is being removed.
	}
	if _, err := tx.Exec(ctx, `UPDATE partitions SET revision = revision + 1 WHERE tenant_id = $1 AND index = $2`, p.Ref.Tenant, p.Ref.Index); err != nil {
		return err
	}
	return deferLocations(ctx, tx, p.Ref, append(p.Secondaries, p.Node))
}

// Hold is a registered partition that may name objects in another's folder.
type Hold struct {
	Holder schemas.PartitionIndex
	Head   schemas.ManifestRef // Its newest commit, which is its parent's until it has one of its own.
}

// isMoving is the condition that a second pageserver may read an older commit of a partition p.
const isMoving = `(p.node IS NOT NULL AND p.ballot <> p.route_ballot OR ` + isClaimed + `)`

// readHolds shares the ledger's snapshot. A child that is created later starts from a commit
// that is no older than those seen here, and so needs nothing that they do not name.
func (l *Ledger) readHolds(ctx context.Context, tx pgx.Tx) error {
	rows, err := tx.Query(ctx, `
		SELECT h.holder, h.learns_from IS NOT NULL, `+isMoving+`,
		       coalesce(p.committed_txn, 0), coalesce(p.manifest_key, ''), coalesce(p.manifest_sha256, '')
		FROM holds h LEFT JOIN partitions p ON (p.tenant_id, p.index) = (h.tenant_id, h.holder)
		WHERE h.tenant_id = $1 AND h.owner = $2 ORDER BY h.holder`, l.Ref.Tenant, l.Ref.Index)
	if err != nil {
		return err
	}
	var (
		hold           Hold
		learns, moving bool
	)
	_, err = pgx.ForEachRow(rows, []any{&hold.Holder, &learns, &moving, &hold.Head.Txn, &hold.Head.Key, &hold.Head.SHA256}, func() error {
		l.Learning, l.Moving = l.Learning || learns && !l.Deleted, l.Moving || moving
		if !learns {
			l.Holds = append(l.Holds, hold)
		}
		return nil
	})
	return err
}

// ReleaseHolds forgets holders whose newest commits name nothing in a partition's folder. No later one can.
func (c *Catalog) ReleaseHolds(ctx context.Context, owner schemas.PartitionRef, holders []schemas.PartitionIndex) error {
	if len(holders) == 0 {
		return nil
	}
	_, err := c.pool.Exec(ctx, `DELETE FROM holds WHERE tenant_id = $1 AND owner = $2 AND holder = ANY($3) AND learns_from IS NULL`, owner.Tenant, owner.Index, holders)
	return explain(err)
}
