package catalog

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// maxCopies bounds how often one import begins to copy the files.
const maxCopies = 5

// BeginImport makes a new tenant one that is imported: from source, else from the source
// that was offered under the input's id, else from an upload.
func (c *Catalog) BeginImport(ctx context.Context, id ClaimID, in schemas.ImportInput, source *schemas.Source) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		if _, begun, err := importOf(ctx, tx, claim.Tenant); begun || err != nil {
			return err
		}
		if in.Source != "" {
			err := tx.QueryRow(ctx, `DELETE FROM offered_sources WHERE id = $1 RETURNING source`, storable(in.Source)).Scan(&source)
			if errors.Is(err, pgx.ErrNoRows) {
				return schemas.Errorf(schemas.CodeNotFound, "the source has been used already, or has waited for over %s: run `varve import` again", offerLife)
			} else if err != nil {
				return err
			}
		}
		described := "a data directory"
		if source != nil {
			described = source.String()
		}
		settings := schemas.DefaultSettings()
		settings.Imported = schemas.DefaultImported()
		_, err := tx.Exec(ctx, `
			WITH changed AS (UPDATE tenants SET superuser = $6, settings = $7 WHERE id = $1)
			INSERT INTO imports (tenant_id, tenant_name, source, described, follow, compute_node)
			SELECT $1, $2, $3, $4, $5, compute_node FROM timelines WHERE tenant_id = $1`,
			claim.Tenant, in.Tenant, source, described, in.Follow, schemas.NewImportRole(), settings)
		return err
	})
}

// RecordFindings stores what the check of the source has learnt, unless files have been stored since.
func (c *Catalog) RecordFindings(ctx context.Context, id ClaimID, version schemas.PGVersion, warnings []string) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		_, err := tx.Exec(ctx, `
			WITH noted AS (UPDATE imports SET warnings = coalesce($3::text[], '{}') WHERE tenant_id = $1 AND consistent_lsn = 0 RETURNING tenant_id)
			UPDATE tenants SET pg_version = $2 WHERE id IN (SELECT tenant_id FROM noted)`, claim.Tenant, version, warnings)
		return err
	})
}

// Copy describes the files that every partition has committed for a timeline.
type Copy struct {
	Timeline   schemas.TimelineID
	Origin     schemas.LogOrigin
	Consistent schemas.LSN
	Lineage    schemas.Lineage
	Database   string
	Warnings   []string
}

var errCopyReplaced = schemas.Errorf(schemas.CodeUnavailable, "that copy of the files has been given up for another")

// RecordCopy makes a copy the origin of the claimed tenant's main.
func (c *Catalog) RecordCopy(ctx context.Context, id ClaimID, files Copy) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		if claim.Timeline != files.Timeline {
			return errCopyReplaced
		}
		updated, err := tx.Exec(ctx, `
			WITH placed AS (
				UPDATE timelines SET start_lsn = $2, system_id = $3, segment_size = $4 WHERE tenant_id = $1 AND start_lsn = 0 RETURNING tenant_id)
			UPDATE imports SET consistent_lsn = $5, lineage = $6, warnings = warnings || $7::text[] WHERE tenant_id IN (SELECT tenant_id FROM placed)`,
			claim.Tenant, files.Origin.Start, int64(files.Origin.SystemID), files.Origin.SegmentSize, files.Consistent, files.Lineage, files.Warnings)
		if err != nil || updated.RowsAffected() == 0 {
			return err
		}
		settings := schemas.DefaultSettings()
		settings.Imported = schemas.DefaultImported()
		settings.Imported.Database = files.Database
		return storeSettings(ctx, tx, claim.Tenant, settings)
	})
}

// RenewTimeline gives the claimed tenant a new main in place of one whose copy has failed,
// and which the pageservers have deleted. After too many it gives up, with cause.
func (c *Catalog) RenewTimeline(ctx context.Context, id ClaimID, failed schemas.TimelineID, cause error) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		if claim.Timeline != failed {
			return nil
		}
		var copies int
		if err := tx.QueryRow(ctx, `UPDATE imports SET copies = copies + 1 WHERE tenant_id = $1 RETURNING copies`, claim.Tenant).Scan(&copies); err != nil {
			return err
		}
		if copies > maxCopies {
			return schemas.Errorf(schemas.CodeConflict, "the copy of the files has failed %d times: %w", maxCopies, cause)
		}
		// An attempt that ran beside the failed one may have recorded its copy meanwhile.
		return execEach(ctx, tx, []string{
			`DELETE FROM remote_consistent_lsns WHERE tenant_id = $1 AND timeline_id <> $2`,
			`UPDATE timelines SET id = $2, start_lsn = 0 WHERE tenant_id = $1`,
			`UPDATE claims SET timeline_id = $2 WHERE tenant_id = $1 AND released_at IS NULL`,
		}, claim.Tenant, schemas.NewTimelineID())
	})
}

// KeepFollowing leaves the follower to the controller, which starts it again whenever its agent does.
func (c *Catalog) KeepFollowing(ctx context.Context, id ClaimID) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		_, err := tx.Exec(ctx, `UPDATE imports SET state = 'following' WHERE tenant_id = $1 AND state = 'importing'`, claim.Tenant)
		return err
	})
}

// EndImport records that no agent should fill the claimed tenant's main any more: as its
// import is whole or undone, or the tenant is promoted or deleted.
func (c *Catalog) EndImport(ctx context.Context, id ClaimID) (i Import, found bool, err error) {
	err = c.withClaim(ctx, id, func(tx pgx.Tx, claim Claim) error {
		whole := claim.Workflow == schemas.WorkflowImport && claim.Phase == Working
		promoted := claim.Workflow == schemas.WorkflowPromote && claim.Phase == Decided
		if !whole && !promoted && !claim.removesTenant() {
			return claim.Expect()
		}
		// A source has no slot before its check has passed, which sets the version.
		_, err := tx.Exec(ctx, `
			UPDATE imports i SET state = CASE WHEN source IS NULL OR t.pg_version = 0 THEN 'ended' ELSE 'dropping' END,
			                     source = CASE WHEN t.pg_version <> 0 THEN source END
			FROM tenants t WHERE t.id = $1 AND i.tenant_id = $1 AND i.state IN ('importing', 'following')`, claim.Tenant)
		if err == nil {
			i, found, err = importOf(ctx, tx, claim.Tenant)
		}
		return err
	})
	return i, found, err
}

// ClaimPromotion reserves the main of a tenant that follows.
func (c *Catalog) ClaimPromotion(ctx context.Context, holder Holder, tenant string) (Claim, error) {
	return c.acquire(ctx, holder, func(tx pgx.Tx) (Claim, error) {
		main, err := lockFollower(ctx, tx, tenant)
		return Claim{Tenant: main.Tenant, Timeline: main.Timeline}, err
	})
}

// CheckPromotion is the check for ClaimPromotion.
func (c *Catalog) CheckPromotion(ctx context.Context, tenant string) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		_, err := lockFollower(ctx, tx, tenant)
		return err
	})
}

func lockFollower(ctx context.Context, tx pgx.Tx, nameOrID string) (schemas.TimelineRef, error) {
	tenant, main, err := lockReadyTimeline(ctx, tx, nameOrID, schemas.MainBranch)
	if err != nil {
		return main.Ref, err
	}
	i, _, err := importOf(ctx, tx, tenant.ID)
	if err == nil && i.State != Following {
		err = schemas.Errorf(schemas.CodeConflict, "tenant %s follows no source, so its main is writable already: start it with `varve endpoint start %[1]s/main`", tenant.Name)
	}
	return main.Ref, err
}
