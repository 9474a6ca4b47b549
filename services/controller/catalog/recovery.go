package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// A recovery has nothing to undo. It takes each tenant forward by itself, and the next run
// goes on where one has ended. The latest run to begin fences all before it.

// Grants is how far the catalog has let a partition come.
type Grants struct {
	Last      schemas.TxnID
	Committed schemas.ManifestRef
	Deleted   bool // Its tenant is, or is about to be.
}

// Knowledge is what the object store is compared with.
type Knowledge struct {
	Epoch      schemas.Epoch
	Partitions map[schemas.PartitionRef]Grants
	Awaited    map[schemas.TenantID]bool // A recovery has found them, and made no rows for them yet.
}

// Knowledge reads it at one moment.
func (c *Catalog) Knowledge(ctx context.Context) (Knowledge, error) {
	k := Knowledge{Partitions: map[schemas.PartitionRef]Grants{}, Awaited: map[schemas.TenantID]bool{}}
	err := pgx.BeginTxFunc(ctx, c.pool, pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}, func(tx pgx.Tx) error {
		awaited, err := collect(ctx, tx, pgx.RowTo[schemas.TenantID], `SELECT id FROM recovery_tenants WHERE plan IS NULL AND `+unfinished)
		if err != nil {
			return err
		}
		for _, id := range awaited {
			k.Awaited[id] = true
		}
		rows, err := tx.Query(ctx, `
			SELECT tenant_id, index, last_txn, coalesce(committed_txn, 0), coalesce(manifest_key, ''), coalesce(manifest_sha256, ''), node IS NULL
			FROM partitions`)
		if err != nil {
			return err
		}
		var ref schemas.PartitionRef
		var g Grants
		_, err = pgx.ForEachRow(rows, []any{&ref.Tenant, &ref.Index, &g.Last, &g.Committed.Txn, &g.Committed.Key, &g.Committed.SHA256, &g.Deleted},
			func() error { k.Partitions[ref] = g; return nil })
		if err != nil {
			return err
		}
		return tx.QueryRow(ctx, `SELECT epoch FROM recovery`).Scan(&k.Epoch)
	})
	return k, explain(err)
}

const unfinished = `outcome NOT IN ('recovered', 'deleted')`

// RecoveryRun returns the latest Recover that found work, if any has.
func (c *Catalog) RecoveryRun(ctx context.Context) (run Holder, err error) {
	err = c.pool.QueryRow(ctx, `SELECT run_id, workflow_id FROM recovery`).Scan(&run.ID, &run.Operation)
	return run, explain(err)
}

// BeginRecovery acts on a fresh finding, and reports whether the run has work: the tenants
// in the store if the catalog is lost, and whatever earlier runs left.
func (c *Catalog) BeginRecovery(ctx context.Context, run Holder, finding Finding, epoch schemas.Epoch, tenants []schemas.TenantID) (due bool, err error) {
	err = c.transact(ctx, func(tx pgx.Tx) error {
		var begun bool
		if err := tx.QueryRow(ctx, `SELECT epoch > 0 FROM recovery FOR UPDATE`).Scan(&begun); err != nil {
			return err
		}
		if finding.State == schemas.CatalogLost {
			if finding = (Finding{State: schemas.CatalogSound}); !begun {
				if err := enlist(ctx, tx, epoch, tenants); err != nil {
					return err
				}
			}
		}
		_, err := tx.Exec(ctx, `UPDATE recovery SET finding = $1, evidence = $2, incarnation = `+incarnation, finding.State, finding.Evidence)
		if err != nil || finding.State != schemas.CatalogSound {
			return err
		}
		taken, err := tx.Exec(ctx, `UPDATE recovery_tenants SET outcome = 'pending', problem = '', workflow_id = $1 WHERE `+unfinished, run.Operation)
		if err != nil {
			return err
		}
		held, err := tx.Exec(ctx, `UPDATE recovery SET run_id = $1, workflow_id = $2 WHERE $3 OR rebuilding`, run.ID, run.Operation, taken.RowsAffected() > 0)
		due = held.RowsAffected() > 0
		return err
	})
	if err == nil {
		err = finding.Advice()
	}
	return due, err
}

func enlist(ctx context.Context, tx pgx.Tx, epoch schemas.Epoch, tenants []schemas.TenantID) error {
	ids := make([]string, len(tenants))
	for i, id := range tenants {
		ids[i] = id.String()
	}
	_, err := tx.Exec(ctx, `
		WITH begun AS (UPDATE recovery SET rebuilding = true, epoch = $1)
		INSERT INTO recovery_tenants (id) SELECT unnest($2::text[])::uuid`, epoch, ids)
	return err
}

// inRecovery runs change unless a later run has begun.
func (c *Catalog) inRecovery(ctx context.Context, run ClaimID, change func(pgx.Tx, schemas.Epoch) error) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		var latest Holder
		var epoch schemas.Epoch
		if err := tx.QueryRow(ctx, `SELECT run_id, workflow_id, epoch FROM recovery FOR SHARE`).Scan(&latest.ID, &latest.Operation, &epoch); err != nil {
			return err
		}
		if latest.ID != run {
			return schemas.Errorf(schemas.CodeStale, "a later recovery has taken over: see `varve op show %s`", latest.Operation)
		}
		return change(tx, epoch)
	})
}

// PendingTenants returns up to limit tenants that the run has yet to finish or set aside.
func (c *Catalog) PendingTenants(ctx context.Context, run ClaimID, limit int) (ids []schemas.TenantID, err error) {
	err = c.inRecovery(ctx, run, func(tx pgx.Tx, _ schemas.Epoch) error {
		ids, err = collect(ctx, tx, pgx.RowTo[schemas.TenantID], `SELECT id FROM recovery_tenants WHERE outcome = 'pending' ORDER BY id LIMIT $1`, limit)
		return err
	})
	return ids, err
}

// Attempt is one try at a tenant.
type Attempt struct {
	Run    ClaimID
	Tenant schemas.TenantID
	Txn    schemas.TxnID  // No other attempt writes under it.
	Plan   []BranchRescue // Nil until the tenant has its rows.
}

// AttemptTenant starts a try, which fences the earlier ones. It is not due if the tenant is no longer pending.
func (c *Catalog) AttemptTenant(ctx context.Context, run ClaimID, id schemas.TenantID) (a Attempt, due bool, err error) {
	a = Attempt{Run: run, Tenant: id}
	err = c.inRecovery(ctx, run, func(tx pgx.Tx, epoch schemas.Epoch) error {
		rows, err := tx.Query(ctx, `
			UPDATE recovery_tenants SET attempts = attempts + 1 WHERE id = $1 AND outcome = 'pending' RETURNING attempts + $2::bigint, plan`, id, epoch.Base())
		if err == nil {
			_, err = pgx.ForEachRow(rows, []any{&a.Txn, &a.Plan}, func() error { due = true; return nil })
		}
		return err
	})
	return a, due, err
}

// inAttempt runs change unless a later attempt has begun, or the tenant has been set aside.
func (c *Catalog) inAttempt(ctx context.Context, a Attempt, change func(pgx.Tx) error) error {
	return c.inRecovery(ctx, a.Run, func(tx pgx.Tx, epoch schemas.Epoch) error {
		held, err := tx.Exec(ctx, `SELECT FROM recovery_tenants WHERE id = $1 AND outcome = 'pending' AND attempts = $2 FOR UPDATE`, a.Tenant, int64(a.Txn)-epoch.Base())
		if err != nil {
			return err
		}
		if held.RowsAffected() == 0 { // A retry finds out how that one went.
			return schemas.Errorf(schemas.CodeUnavailable, "another attempt at tenant %s has taken over", a.Tenant)
		}
		return change(tx)
	})
}

// CheckAttempt fails unless the attempt is the one in charge.
func (c *Catalog) CheckAttempt(ctx context.Context, a Attempt) error {
	return c.inAttempt(ctx, a, func(pgx.Tx) error { return nil })
}

// NameTenant gives the report a name for a tenant that may get no further.
func (c *Catalog) NameTenant(ctx context.Context, id schemas.TenantID, name string) error {
	_, err := c.pool.Exec(ctx, `UPDATE recovery_tenants SET report = report || jsonb_build_object('name', $2::text) WHERE id = $1`, id, storable(name))
	return explain(err)
}

// SetTenantAside leaves a pending tenant to a later run.
func (c *Catalog) SetTenantAside(ctx context.Context, run ClaimID, id schemas.TenantID, outcome schemas.TenantOutcome, problem string) error {
	return c.inRecovery(ctx, run, func(tx pgx.Tx, _ schemas.Epoch) error {
		_, err := tx.Exec(ctx, `UPDATE recovery_tenants SET outcome = $2, problem = $3 WHERE id = $1 AND outcome = 'pending'`, id, outcome, storable(problem))
		return err
	})
}

// EndRecovery lifts the guard, unless that would only show an empty cluster to users whose
// tenants wait for nodes.
func (c *Catalog) EndRecovery(ctx context.Context, run ClaimID) error {
	return c.inRecovery(ctx, run, func(tx pgx.Tx, _ schemas.Epoch) error {
		_, err := tx.Exec(ctx, `
			UPDATE recovery SET rebuilding = false
			WHERE EXISTS (SELECT FROM tenants WHERE state <> 'deleted') OR NOT EXISTS (SELECT FROM recovery_tenants WHERE outcome IN ('pending', 'waiting'))`)
		return err
	})
}

// Recovered reports on the tenants that an operation was the last to take up or, for none, on all.
func (c *Catalog) Recovered(ctx context.Context, operation schemas.OperationID) ([]schemas.TenantRecovery, error) {
	scan := func(row pgx.CollectableRow) (t schemas.TenantRecovery, err error) {
		err = row.Scan(&t, &t.ID, &t.Name, &t.Outcome, &t.Problem)
		return t, err
	}
	return collect(ctx, c.pool, scan, `
		SELECT r.report, r.id, coalesce(t.name, r.report->>'name', '') AS name, r.outcome, r.problem
		FROM recovery_tenants r LEFT JOIN tenants t ON t.id = r.id AND t.state <> 'deleted'
		WHERE $1 IN ('', r.workflow_id) ORDER BY name, r.id`, storable(string(operation)))
}

// Unrecovered counts the tenants that are left, and returns the first's name and problem.
func (c *Catalog) Unrecovered(ctx context.Context) (count int, first string, err error) {
	err = c.pool.QueryRow(ctx, `
		SELECT count(*), coalesce(min(coalesce(nullif(report->>'name', ''), replace(id::text, '-', '')) || ': ' || problem), '')
		FROM recovery_tenants WHERE `+unfinished).Scan(&count, &first)
	return count, first, explain(err)
}

// UnrecoveredTenants returns the tenants that are left.
func (c *Catalog) UnrecoveredTenants(ctx context.Context) ([]schemas.TenantID, error) {
	return collect(ctx, c.pool, pgx.RowTo[schemas.TenantID], `SELECT id FROM recovery_tenants WHERE `+unfinished)
}

// Epoch returns how often the catalog, or one before it, has been rebuilt.
func (c *Catalog) Epoch(ctx context.Context) (epoch schemas.Epoch, err error) {
	err = c.pool.QueryRow(ctx, `SELECT epoch FROM recovery`).Scan(&epoch)
	return epoch, explain(err)
}
