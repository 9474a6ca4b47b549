package catalog

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// The grant rule: a txn may commit only if no later one has started. Whatever starts or
// ends a txn holds its partition's row, and whatever starts one ends the one before.
// So a partition has at most one open txn, and that is its latest.

// BeginTxn hands the partition's open txn to a session of the node that holds it.
func (c *Catalog) BeginTxn(ctx context.Context, in schemas.BeginTxn) (grant schemas.TxnGrant, err error) {
	if in.Session == "" || storable(in.Session) != in.Session {
		return grant, schemas.Errorf(schemas.CodeInvalid, "cannot begin a txn without a session: send a random string for each loading of the partition")
	}
	err = c.transact(ctx, func(tx pgx.Tx) error {
		p, err := lockForTxn(ctx, tx, in.Partition)
		if err != nil {
			return err
		}
		if p.Node == 0 || p.Node != in.Node || p.Ballot != in.Ballot {
			return schemas.Errorf(schemas.CodeStale, "pageserver %d does not hold partition %s at ballot %d: the ballot is %d, so wait for a new location",
				in.Node, p.Ref, in.Ballot, p.Ballot)
		}
		if p.Committed.Txn != 0 {
			grant.Base = &p.Committed
		}
		if grant.Txn, err = handOutTxn(ctx, tx, in); err != nil {
			return err
		}
		if grant.Safekeepers, err = safekeeperRoutes(ctx, tx, p.Ref.Tenant); err != nil {
			return err
		}
		if grant.Tenant, err = tenantRecord(ctx, tx, p.Ref.Tenant); err != nil {
			return err
		}
		if grant.Floors, err = floors(ctx, tx, p.Ref.Tenant); err != nil {
			return err
		}
		return tx.QueryRow(ctx, `SELECT name FROM tenants WHERE id = $1`, p.Ref.Tenant).Scan(&grant.TenantName)
	})
	return grant, err
}

func lockForTxn(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef) (Partition, error) {
	_, err := tx.Exec(ctx, `SELECT FROM partitions WHERE tenant_id = $1 AND index = $2::bigint FOR NO KEY UPDATE`, ref.Tenant, ref.Index)
	if err != nil {
		return Partition{}, err
	}
	return findPartition(ctx, tx, ref)
}

// handOutTxn returns the open txn if it is the session's own, or nobody's yet.
// Otherwise it rejects that txn, and starts another.
func handOutTxn(ctx context.Context, tx pgx.Tx, in schemas.BeginTxn) (id schemas.TxnID, err error) {
	ref := in.Partition
	err = tx.QueryRow(ctx, `
		UPDATE txns SET session = $3
		WHERE tenant_id = $1 AND partition = $2 AND state = 'open' AND coalesce(session, $3) = $3
		RETURNING id`, ref.Tenant, ref.Index, in.Session).Scan(&id)
	if !errors.Is(err, pgx.ErrNoRows) {
		return id, err
	}
	// A late request of an earlier session must not depose its successor.
	var deposed bool
	err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM txns WHERE tenant_id = $1 AND partition = $2 AND ballot = $3 AND session = $4)`,
		ref.Tenant, ref.Index, in.Ballot, in.Session).Scan(&deposed)
	if err != nil {
		return 0, err
	}
	if deposed {
		return 0, schemas.Errorf(schemas.CodeStale, "partition %s has been loaded again since this session began: check that only one pageserver has the id %d", ref, in.Node)
	}
	_, err = tx.Exec(ctx, `UPDATE txns SET state = 'reject_pending', ended_at = now() WHERE tenant_id = $1 AND partition = $2 AND state = 'open'`, ref.Tenant, ref.Index)
	if err != nil {
		return 0, err
	}
	return startTxn(ctx, tx, ref, in.Session)
}

func startTxn(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef, session string) (id schemas.TxnID, err error) {
	err = tx.QueryRow(ctx, `
		WITH p AS (UPDATE partitions SET last_txn = last_txn + 1 WHERE tenant_id = $1 AND index = $2 RETURNING *)
		INSERT INTO txns (tenant_id, partition, id, node, ballot, session, state, base_txn)
		SELECT tenant_id, index, last_txn, node, ballot, $3, 'open', committed_txn FROM p
		RETURNING id`, ref.Tenant, ref.Index, session).Scan(&id)
	return id, err
}

// txnRecord is what decides a commit.
type txnRecord struct {
	Node                  schemas.NodeID
	Session               string
	State                 schemas.TxnState
	Key, SHA256, Deadlist string // Empty unless it has committed.
}

// CommitTxn commits a txn, and starts the one that is numbered next for the same session.
func (c *Catalog) CommitTxn(ctx context.Context, in schemas.CommitTxn) (schemas.CommitGrant, error) {
	ref, manifest := in.Partition, in.Manifest
	if storable(manifest.Key) == "" || storable(manifest.SHA256) == "" || storable(in.Deadlist) != in.Deadlist {
		return schemas.CommitGrant{}, schemas.Errorf(schemas.CodeInvalid, "cannot commit txn %d: send its manifest's key and hash, as text", manifest.Txn)
	}
	grant := schemas.CommitGrant{Next: manifest.Txn + 1}
	err := c.transact(ctx, func(tx pgx.Tx) (err error) {
		if err = decideCommit(ctx, tx, in); err == nil {
			grant.Floors, err = floors(ctx, tx, ref.Tenant)
		}
		return err
	})
	if err != nil {
		return schemas.CommitGrant{}, err
	}
	return grant, nil
}

func decideCommit(ctx context.Context, tx pgx.Tx, in schemas.CommitTxn) error {
	ref, manifest := in.Partition, in.Manifest
	if _, err := lockForTxn(ctx, tx, ref); err != nil {
		return err
	}
	found, err := collect(ctx, tx, pgx.RowToStructByPos[txnRecord], `
		SELECT node, session, state, coalesce(manifest_key, ''), coalesce(manifest_sha256, ''), coalesce(deadlist, '')
		FROM txns WHERE tenant_id = $1 AND partition = $2 AND id = $3 AND session IS NOT NULL`, ref.Tenant, ref.Index, manifest.Txn)
	if err != nil {
		return err
	}
	if len(found) == 0 || found[0].Node != in.Node {
		return schemas.Errorf(schemas.CodeStale, "txn %d of partition %s was not granted to pageserver %d: begin one first", manifest.Txn, ref, in.Node)
	}
	switch txn := found[0]; {
	case txn.State == schemas.TxnOpen:
		return grantCommit(ctx, tx, in, txn.Session)
	case txn.Key == "":
		return schemas.Errorf(schemas.CodeStale, "txn %d of partition %s is rejected, for a later one has started: cease its uploads and acknowledge it", manifest.Txn, ref)
	case txn.Key != manifest.Key || txn.SHA256 != manifest.SHA256 || txn.Deadlist != in.Deadlist:
		return schemas.Errorf(schemas.CodeConflict, "txn %d of partition %s has already committed %s: repeat a commit unchanged", manifest.Txn, ref, txn.Key)
	}
	return nil // It was granted, and the reply was lost.
}

func grantCommit(ctx context.Context, tx pgx.Tx, in schemas.CommitTxn, session string) error {
	ref, manifest := in.Partition, in.Manifest
	_, err := tx.Exec(ctx, `
		WITH committed AS (
			UPDATE txns SET state = 'committed', ended_at = now(), manifest_key = $4, manifest_sha256 = $5, deadlist = nullif($6, '')
			WHERE tenant_id = $1 AND partition = $2 AND id = $3)
		UPDATE partitions SET committed_txn = $3, manifest_key = $4, manifest_sha256 = $5 WHERE tenant_id = $1 AND index = $2`,
		ref.Tenant, ref.Index, manifest.Txn, manifest.Key, manifest.SHA256, in.Deadlist)
	if err != nil {
		return err
	}
	var timelines []string
	var lsns []int64
	for timeline, lsn := range in.RemoteConsistent {
		timelines, lsns = append(timelines, timeline.String()), append(lsns, int64(lsn))
	}
	// The join leaves out timelines that have been deleted, and its lock those that are about to be.
	_, err = tx.Exec(ctx, `
		INSERT INTO remote_consistent_lsns (tenant_id, timeline_id, partition, lsn)
		SELECT l.tenant_id, l.id, $2, given.lsn
		FROM timelines l JOIN unnest($3::text[], $4::bigint[]) given (id, lsn) ON l.id = given.id::uuid
		WHERE l.tenant_id = $1 FOR KEY SHARE OF l
		ON CONFLICT (tenant_id, timeline_id, partition) DO UPDATE SET lsn = excluded.lsn`, ref.Tenant, ref.Index, timelines, lsns)
	if err != nil {
		return err
	}
	_, err = startTxn(ctx, tx, ref, session)
	return err
}

// AcknowledgeTxns records that a node's rejected txns upload no more.
func (c *Catalog) AcknowledgeTxns(ctx context.Context, in schemas.AcknowledgeTxns) error {
	_, err := c.pool.Exec(ctx, `
		UPDATE txns SET state = 'reject_acknowledged'
		WHERE tenant_id = $1 AND partition = $2::bigint AND node = $3 AND (id <= $4 OR ballot <= $5) AND state = 'reject_pending'`,
		in.Partition.Tenant, in.Partition.Index, in.Node, in.Through, in.ThroughBallot)
	return explain(err)
}

// StartingLocations returns the Locations of a pageserver that has just started, and a
// Detached one for each other partition in which it has txns to acknowledge.
func (c *Catalog) StartingLocations(ctx context.Context, node schemas.NodeID) ([]schemas.Location, error) {
	scan := func(row pgx.CollectableRow) (schemas.Location, error) {
		p, err := scanPartition(row)
		return p.Location(node), err
	}
	return collect(ctx, c.pool, scan, selectPartitions+`
		WHERE p.node = $1 OR (p.tenant_id, p.index) IN (
			SELECT tenant_id, partition FROM secondaries WHERE node = $1
			UNION SELECT tenant_id, partition FROM txns WHERE node = $1 AND state = 'reject_pending')
		ORDER BY p.tenant_id, p.index`, node)
}

// Txns returns up to limit of a tenant's latest txns, in order.
func (c *Catalog) Txns(ctx context.Context, tenant schemas.TenantID, limit int) ([]schemas.Txn, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[schemas.Txn], `
		SELECT * FROM (
			SELECT id, partition, node, state FROM txns WHERE tenant_id = $1 ORDER BY started_at DESC, id DESC LIMIT $2) latest
		ORDER BY partition, id`, tenant, limit)
}
