package catalog

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// superuser is the role that initdb makes in each tenant.
const superuser = "postgres"

// NewTenant describes a tenant to make.
type NewTenant struct {
	Name        string
	PGVersion   schemas.PGVersion
	Partitions  schemas.PartitionCount // Zero for one.
	Secondaries *int                   // Nil for one, if there is a pageserver to spare.
}

// ClaimNewTenant reserves the name, places the tenant's partitions and its main branch on
// the least loaded nodes, and makes up its password.
func (c *Catalog) ClaimNewTenant(ctx context.Context, holder Holder, spec NewTenant) (Claim, error) {
	return c.acquire(ctx, holder, func(tx pgx.Tx) (Claim, error) {
		claim := Claim{Tenant: schemas.NewTenantID(), Timeline: schemas.NewTimelineID()}
		secondaries := 1
		if spec.Secondaries != nil {
			secondaries = *spec.Secondaries
		}
		count := cmp.Or(spec.Partitions, 1)
		if err := count.Check(); err != nil {
			return claim, err
		}
		inserted, err := tx.Exec(ctx, `
			INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries)
			VALUES ($1, $2, 'creating', $3, $4, $5, $6, $7)
			ON CONFLICT (name) WHERE state <> 'deleted' DO NOTHING`,
			claim.Tenant, spec.Name, spec.PGVersion, superuser, string(schemas.NewSecret()), count, secondaries)
		if err != nil {
			return claim, err
		}
		if inserted.RowsAffected() == 0 {
			return claim, schemas.Errorf(schemas.CodeConflict,
				"tenant %s already exists: choose another name, or remove it with `varve tenant delete %s`", spec.Name, spec.Name)
		}
		for index := range schemas.PartitionIndex(count) {
			pageservers, err := choosePageservers(ctx, tx, claim.Tenant, secondaries, spec.Secondaries != nil)
			if err == nil {
				err = insertPartition(ctx, tx, schemas.PartitionRef{Tenant: claim.Tenant, Index: index}, pageservers[0], pageservers[1:])
			}
			if err != nil {
				return claim, err
			}
		}
		return claim, insertTimeline(ctx, tx, claim.TimelineRef(), schemas.MainBranch, nil)
	})
}

func insertPartition(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef, node schemas.NodeID, secondaries []schemas.NodeID) error {
	_, err := tx.Exec(ctx, `
		WITH inserted AS (
			INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot)
			VALUES ($1, $2, $3, 1, 1, $3, 1))
		INSERT INTO secondaries (tenant_id, partition, node) SELECT $1, $2, unnest($4::integer[])`,
		ref.Tenant, ref.Index, node, secondaries)
	return err
}

// ClaimTenant marks a tenant as being deleted. It is refused while any other
// operation works on the tenant.
func (c *Catalog) ClaimTenant(ctx context.Context, holder Holder, nameOrID string) (Claim, error) {
	return c.acquire(ctx, holder, func(tx pgx.Tx) (Claim, error) {
		tenant, err := lockTenant(ctx, tx, nameOrID)
		if err != nil {
			return Claim{}, err
		}
		if err := refuseRivals(ctx, tx, tenant.ID, "tenant "+tenant.Name, `true`); err != nil {
			return Claim{}, err
		}
		if err := refuseChanges(ctx, tx, tenant, nil); err != nil {
			return Claim{}, err
		}
		return Claim{Tenant: tenant.ID}, setTenantState(ctx, tx, tenant.ID, schemas.Deleting)
	})
}

// lockReadyTenant refuses a tenant that is being created or deleted.
func lockReadyTenant(ctx context.Context, tx pgx.Tx, nameOrID string) (Tenant, error) {
	tenant, err := lockTenant(ctx, tx, nameOrID)
	if err != nil || tenant.State == schemas.Ready {
		return tenant, err
	}
	if err := refuseRivals(ctx, tx, tenant.ID, "tenant "+tenant.Name, `true`); err != nil {
		return tenant, err
	}
	return tenant, schemas.Errorf(schemas.CodeConflict, "tenant %s is %s: see `varve op list`", tenant.Name, tenant.State)
}

func setTenantState(ctx context.Context, tx pgx.Tx, id schemas.TenantID, state schemas.Lifecycle) error {
	_, err := tx.Exec(ctx, `UPDATE tenants SET state = $2 WHERE id = $1`, id, state)
	return err
}

// DetachTenant takes the partitions of a tenant that is being removed from their
// pageservers, and rejects their txns. The news is pending for each of them.
func (c *Catalog) DetachTenant(ctx context.Context, id ClaimID) error {
	return c.withClaim(ctx, id, func(tx pgx.Tx, claim Claim) error {
		if !claim.removesTenant() {
			return claim.Expect()
		}
		return execEach(ctx, tx, []string{
			`SELECT FROM partitions WHERE tenant_id = $1 ORDER BY index FOR NO KEY UPDATE`,
			`INSERT INTO pending_locations (node, tenant_id, partition, revision)
			 SELECT h.node, p.tenant_id, p.index, p.revision + 1
			 FROM partitions p, LATERAL (
				SELECT p.node UNION SELECT node FROM secondaries s WHERE s.tenant_id = p.tenant_id AND s.partition = p.index) h
			 WHERE p.tenant_id = $1 AND p.node IS NOT NULL
			 ON CONFLICT (tenant_id, partition, node) DO UPDATE SET revision = excluded.revision`,
			`UPDATE partitions SET node = NULL, ballot = ballot + 1, revision = revision + 1 WHERE tenant_id = $1 AND node IS NOT NULL`,
			`DELETE FROM secondaries WHERE tenant_id = $1`,
			`UPDATE txns SET state = ` + rejected + `, ended_at = now() WHERE tenant_id = $1 AND state = 'open'`,
		}, claim.Tenant)
	})
}

// buryTenant leaves the tombstone by which vacuum finds the tenant's objects.
func buryTenant(ctx context.Context, tx pgx.Tx, id schemas.TenantID) error {
	return execEach(ctx, tx, []string{
		`DELETE FROM timelines WHERE tenant_id = $1`,
		`UPDATE tenants SET state = 'deleted', deleted_at = now(), password = '' WHERE id = $1`,
	}, id)
}

// execEach runs statements that take the same arguments, in one round trip.
func execEach(ctx context.Context, tx pgx.Tx, statements []string, args ...any) error {
	var batch pgx.Batch
	for _, statement := range statements {
		batch.Queue(statement, args...)
	}
	return tx.SendBatch(ctx, &batch).Close()
}
