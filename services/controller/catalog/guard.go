package catalog

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/singleflight"

	"github.com/pgvarve/varve/schemas"
)

// A catalog that knows less than the object store would hand out txn numbers again, and
// have data deleted as garbage. So nothing acts on it until the two have been compared.

const (
	// comparisonWait is how long a caller waits for a comparison, which goes on without it.
	comparisonWait    = 5 * time.Second
	comparisonTimeout = time.Hour

	// incarnation changes when PostgreSQL restarts, as for any physical restore, and when
	// the tables are made again, as for a logical one.
	incarnation = `concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), 'recovery'::regclass::oid)`

	undefinedTable = "42P01"
)

// Finding is what a comparison with the object store shows.
type Finding struct {
	State    schemas.CatalogState
	Evidence string // What the store holds, unless the catalog is sound.
}

// Advice returns nil for a sound catalog, and otherwise the error that says what to do.
func (f Finding) Advice() error {
	switch f.State {
	case schemas.CatalogSound:
		return nil
	case schemas.CatalogLost:
		return schemas.Errorf(schemas.CodeConflict,
			"the catalog is new, but the object store holds %s: nothing is changed or deleted until `varve recover` has rebuilt the catalog", f.Evidence)
	case schemas.CatalogBehind:
		return schemas.Errorf(schemas.CodeConflict,
			"the catalog is behind the object store, which holds %s; nothing is changed or deleted: unless another cluster uses this store, "+
				"stop this one, set its catalog and Temporal's database aside, start it with empty ones, and run `varve recover`", f.Evidence)
	case schemas.CatalogRecovering:
		return schemas.Errorf(schemas.CodeConflict, "the catalog is not rebuilt yet: wait for `varve recover` or, if `varve op list` shows that it has ended, run it again")
	}
	return schemas.Errorf(schemas.CodeUnavailable, "the catalog has yet to be compared with the object store (%s): see `varve status`, and try again", f.Evidence)
}

type guard struct {
	compare func(context.Context) (Finding, error)
	flight  singleflight.Group
}

// GuardWith has compare run whenever no finding holds. It comes before any other use of the
// catalog. A process that has no store goes by what others have found.
func (c *Catalog) GuardWith(compare func(context.Context) (Finding, error)) {
	c.guard.compare = compare
}

// Admit fails, with advice, unless the catalog may be acted on.
func (c *Catalog) Admit(ctx context.Context) error {
	finding, err := c.Finding(ctx)
	if err != nil {
		return err
	}
	return finding.Advice()
}

// Finding says how the catalog stands to the store. It is unchecked while the store cannot be read.
func (c *Catalog) Finding(ctx context.Context) (Finding, error) {
	finding, current, err := c.recordedFinding(ctx)
	if err != nil || current || c.guard.compare == nil {
		return finding, err
	}
	compared := c.guard.flight.DoChan("", func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), comparisonTimeout)
		defer cancel()
		return nil, c.compare(ctx)
	})
	unchecked := Finding{State: schemas.CatalogUnchecked, Evidence: "that is under way"}
	select {
	case result := <-compared:
		if result.Err != nil {
			unchecked.Evidence = result.Err.Error()
		} else if finding, current, err = c.recordedFinding(ctx); err != nil || current {
			return finding, err
		}
	case <-time.After(comparisonWait):
	case <-ctx.Done():
	}
	return unchecked, nil
}

func (c *Catalog) recordedFinding(ctx context.Context) (f Finding, current bool, err error) {
	err = c.pool.QueryRow(ctx, `
		SELECT CASE WHEN rebuilding AND finding = 'sound' THEN 'recovering' ELSE finding END, evidence, incarnation = `+incarnation+`
		FROM recovery`).Scan(&f.State, &f.Evidence, &current)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == undefinedTable {
		err = schemas.Errorf(schemas.CodeUnavailable, "the catalog has no tables yet: if it was lost, start every process again, and run `varve recover`")
	}
	return f, current, explain(err)
}

// compare records a finding, unless another process has been quicker.
func (c *Catalog) compare(ctx context.Context) error {
	var before string
	if err := c.pool.QueryRow(ctx, `SELECT `+incarnation).Scan(&before); err != nil {
		return explain(err)
	}
	finding, err := c.guard.compare(ctx)
	if err != nil {
		return err
	}
	if advice := finding.Advice(); advice != nil {
		slog.ErrorContext(ctx, "the catalog does not describe the object store", "advice", advice)
	}
	_, err = c.pool.Exec(ctx, `UPDATE recovery SET incarnation = $1, finding = $2, evidence = $3 WHERE incarnation <> $1 AND $1 = `+incarnation,
		before, finding.State, finding.Evidence)
	return explain(err)
}

// AwaitsRecovery reports whether a recovery has found the tenant, and not finished with
// it. The catalog may then know nothing else of it, but none of it is garbage.
func (c *Catalog) AwaitsRecovery(ctx context.Context, tenant schemas.TenantID) (awaits bool, err error) {
	err = c.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM recovery_tenants WHERE id = $1 AND outcome NOT IN ('recovered', 'deleted'))`, tenant).Scan(&awaits)
	return awaits, explain(err)
}

// tenantRecord returns what each of a tenant's manifests keeps of it.
func tenantRecord(ctx context.Context, tx pgx.Tx, id schemas.TenantID) (record schemas.TenantRecord, err error) {
	err = tx.QueryRow(ctx, `SELECT secondaries, created_at FROM tenants WHERE id = $1`, id).Scan(&record.Secondaries, &record.CreatedAt)
	record.CreatedAt = record.CreatedAt.UTC()
	return record, err
}

// Record returns what the object store keeps of a new timeline, whose point stands for a time.
func (l Timeline) Record(branchTime time.Time) schemas.BranchRecord {
	return schemas.BranchRecord{Source: l.Source, Replaces: l.Replaces, BranchTime: branchTime.UTC(), CreatedAt: l.CreatedAt.UTC()}
}

// floors returns, for each timeline that all of a tenant's partitions have committed, the
// lowest LSN that they have. A recovery may have to go on from there, so GC stops there.
func floors(ctx context.Context, tx pgx.Tx, tenant schemas.TenantID) (map[schemas.TimelineID]schemas.LSN, error) {
	rows, err := tx.Query(ctx, `
		SELECT r.timeline_id, min(r.lsn) FROM remote_consistent_lsns r JOIN partitions p ON (p.tenant_id, p.index) = (r.tenant_id, r.partition)
		WHERE r.tenant_id = $1
		GROUP BY r.timeline_id HAVING count(*) > 1 AND count(*) = (SELECT count(*) FROM partitions WHERE tenant_id = $1)`, tenant)
	if err != nil {
		return nil, err
	}
	var (
		lowest   = map[schemas.TimelineID]schemas.LSN{}
		timeline schemas.TimelineID
		lsn      schemas.LSN
	)
	_, err = pgx.ForEachRow(rows, []any{&timeline, &lsn}, func() error {
		lowest[timeline] = lsn
		return nil
	})
	return lowest, err
}
