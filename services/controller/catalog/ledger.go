package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

const (
	// maxDue bounds the txns of one Ledger that vacuum may collect.
	maxDue = 1000
	// keptTxns is how many of a partition's latest txns stay for `varve txn list`.
	keptTxns = 100
	// lateness is how long the catalog remembers what a late request or upload could concern.
	lateness = 24 * time.Hour
)

// Ledger is what vacuum and scrub know of a partition, all as of one moment.
type Ledger struct {
	Ref     schemas.PartitionRef
	Head    schemas.ManifestRef // The newest commit, or zero.
	Last    schemas.TxnID       // The latest txn to start.
	Deleted bool                // Its tenant has been deleted.
	Found   bool                // See MarkFound.
	Moving  bool                // Another pageserver may read an older commit, or a rejected txn, of it or of a holder.

	Holds    []Hold // The partitions that have inherited objects in its folder.
	Learning bool   // So has a child that is not registered yet.

	// Txns holds all that are open or reject-pending, and a page of the committed and
	// the acknowledged. Partial says that there are others of those; Next, if not zero,
	// that some of them come after it.
	Txns    map[schemas.TxnID]LedgerTxn
	Partial bool
	Next    schemas.TxnID

	collected                       map[schemas.TxnID]bool
	forgottenFrom, forgottenThrough schemas.TxnID
	inheritedThrough                schemas.TxnID
}

// LedgerTxn is a txn that has not been collected.
type LedgerTxn struct {
	State    schemas.TxnState
	Deadlist string // Its key, if it committed one.
}

// Collected reports whether a txn is known to have been collected.
func (l *Ledger) Collected(id schemas.TxnID) bool {
	if _, uncollected := l.Txns[id]; uncollected || l.Partial || id == 0 {
		return l.collected[id]
	}
	return l.collected[id] || id <= l.inheritedThrough || l.forgottenFrom <= id && id <= l.forgottenThrough
}

// Ledger reads a partition's ledger, whose page starts after the given txn.
func (c *Catalog) Ledger(ctx context.Context, ref schemas.PartitionRef, after schemas.TxnID) (*Ledger, error) {
	l := &Ledger{Ref: ref, Txns: map[schemas.TxnID]LedgerTxn{}, collected: map[schemas.TxnID]bool{}}
	snapshot := pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}
	return l, explain(pgx.BeginTxFunc(ctx, c.pool, snapshot, func(tx pgx.Tx) error {
		p, err := findPartition(ctx, tx, ref)
		if err != nil {
			return err
		}
		l.Head = p.Committed
		err = tx.QueryRow(ctx, `
			SELECT p.last_txn, t.state = 'deleted', coalesce(m.found, false), coalesce(m.forgotten_from, 0), coalesce(m.forgotten_through, 0),
			       coalesce(m.inherited_through, 0),
			       `+isMoving+`,
			       EXISTS (SELECT FROM txns WHERE tenant_id = $1 AND partition = $2 AND id <= $3 AND state IN ('committed', 'reject_acknowledged'))
			FROM partitions p JOIN tenants t ON t.id = p.tenant_id
			LEFT JOIN vacuum_marks m ON m.tenant_id = p.tenant_id AND m.partition = p.index
			WHERE p.tenant_id = $1 AND p.index = $2`, ref.Tenant, ref.Index, after,
		).Scan(&l.Last, &l.Deleted, &l.Found, &l.forgottenFrom, &l.forgottenThrough, &l.inheritedThrough, &l.Moving, &l.Partial)
		if err != nil {
			return err
		}
		if err := l.readHolds(ctx, tx); err != nil {
			return err
		}
		return l.readTxns(ctx, tx, after)
	}))
}

func (l *Ledger) readTxns(ctx context.Context, tx pgx.Tx, after schemas.TxnID) error {
	const from = ` SELECT id, state, coalesce(deadlist, '') FROM txns WHERE tenant_id = $1 AND partition = $2 AND `
	rows, err := tx.Query(ctx, `
		(`+from+`state IN ('open', 'reject_pending')) UNION ALL
		(`+from+`state = 'garbage_collected' ORDER BY id DESC LIMIT 10 * $4) UNION ALL
		(`+from+`state IN ('committed', 'reject_acknowledged') AND id > $3 ORDER BY id LIMIT $4 + 1)
		ORDER BY id`, l.Ref.Tenant, l.Ref.Index, after, maxDue)
	if err != nil {
		return err
	}
	var (
		id, lastDue schemas.TxnID
		txn         LedgerTxn
		due         int
	)
	_, err = pgx.ForEachRow(rows, []any{&id, &txn.State, &txn.Deadlist}, func() error {
		switch {
		case txn.State == schemas.TxnGarbageCollected:
			l.collected[id] = true
		case txn.State == schemas.TxnOpen || txn.State == schemas.TxnRejectPending:
			l.Txns[id] = txn
		case due == maxDue:
			l.Partial, l.Next = true, lastDue
		default:
			l.Txns[id], lastDue, due = txn, id, due+1
		}
		return nil
	})
	return err
}

// CollectTxns marks those of the txns that are committed or acknowledged as collected, and
// removes old rows. It keeps those that a pageserver may yet ask about: a commit whose
// reply it may have missed, and a recent rejection, which fences its session.
func (c *Catalog) CollectTxns(ctx context.Context, ref schemas.PartitionRef, ids []schemas.TxnID) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		if _, err := lockForTxn(ctx, tx, ref); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `
			UPDATE txns SET state = 'garbage_collected'
			WHERE tenant_id = $1 AND partition = $2 AND id = ANY($3) AND state IN ('committed', 'reject_acknowledged')`, ref.Tenant, ref.Index, ids)
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `
			WITH forgotten AS (
				DELETE FROM txns x USING partitions p
				WHERE p.tenant_id = $1 AND p.index = $2 AND x.tenant_id = $1 AND x.partition = $2
				  AND x.state = 'garbage_collected' AND x.id <= p.last_txn - $3 AND x.id IS DISTINCT FROM p.committed_txn
				  AND (x.manifest_key IS NOT NULL OR x.ended_at < now() - $4::interval)
				  AND x.id + 1 NOT IN (SELECT id FROM txns WHERE tenant_id = $1 AND partition = $2 AND state IN ('open', 'reject_pending'))
				RETURNING x.id)
			INSERT INTO vacuum_marks AS m (tenant_id, partition, forgotten_from, forgotten_through)
			SELECT $1, $2, min(id), max(id) FROM forgotten HAVING count(*) > 0
			ON CONFLICT (tenant_id, partition) DO UPDATE SET
				forgotten_from = least(m.forgotten_from, excluded.forgotten_from),
				forgotten_through = greatest(m.forgotten_through, excluded.forgotten_through)`, ref.Tenant, ref.Index, keptTxns, lateness)
		return err
	})
}

// MarkFound records that the store holds objects of a deleted tenant's partition, before
// the first is deleted.
func (c *Catalog) MarkFound(ctx context.Context, ref schemas.PartitionRef) error {
	_, err := c.pool.Exec(ctx, `
		INSERT INTO vacuum_marks (tenant_id, partition, found) SELECT tenant_id, index, true FROM partitions WHERE tenant_id = $1 AND index = $2
		ON CONFLICT (tenant_id, partition) DO UPDATE SET found = true`, ref.Tenant, ref.Index)
	return explain(err)
}
