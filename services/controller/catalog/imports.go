package catalog

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// ImportState is how far an import has come. It only moves rightwards:
//
//	Importing -> Following -> Dropping -> Ended
type ImportState string

// The states. In the first two a compute agent fills main, and nothing else may.
const (
	Importing ImportState = "importing"
	Following ImportState = "following"
	Dropping  ImportState = "dropping" // Only the slot is left.
	Ended     ImportState = "ended"
)

// Import is where a tenant came from. It holds a password, so it never enters a workflow.
type Import struct {
	Tenant     schemas.TenantID
	TenantName string
	Main       *schemas.TimelineID // Nil once the tenant has been deleted.
	State      ImportState
	Source     *schemas.Source // Nil for an upload, and once it has ended.
	Described  string
	Follow     bool
	Compute    schemas.NodeID
	Consistent schemas.LSN
	Lineage    schemas.Lineage
	Warnings   []string
	DropError  string
	DropDue    bool // Whether the last try to drop the slot is long enough ago.
}

// Active reports whether a compute agent should be filling main.
func (i Import) Active() bool { return (i.State == Importing || i.State == Following) && i.Main != nil }

// Ref returns main, of an active import.
func (i Import) Ref() schemas.TimelineRef {
	return schemas.TimelineRef{Tenant: i.Tenant, Timeline: orZero(i.Main)}
}

const selectImports = `
	SELECT i.tenant_id, i.tenant_name, l.id, i.state, i.source, i.described, i.follow, i.compute_node, i.consistent_lsn,
	       i.lineage, i.warnings, i.drop_error, coalesce(i.drop_tried_at < now() - interval '10 seconds', true)
	FROM imports i LEFT JOIN timelines l ON l.tenant_id = i.tenant_id AND l.name = 'main' `

// ImportOf returns a tenant's import, if it came from one.
func (c *Catalog) ImportOf(ctx context.Context, tenant schemas.TenantID) (i Import, found bool, err error) {
	return importOf(ctx, c.pool, tenant)
}

func importOf(ctx context.Context, q querier, tenant schemas.TenantID) (i Import, found bool, err error) {
	all, err := collect(ctx, q, pgx.RowToStructByPos[Import], selectImports+`WHERE i.tenant_id = $1`, tenant)
	if err != nil || len(all) == 0 {
		return i, false, err
	}
	return all[0], true, nil
}

// OpenImports returns those that have not ended, on a compute agent or, for zero, on any.
func (c *Catalog) OpenImports(ctx context.Context, compute schemas.NodeID) ([]Import, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[Import], selectImports+`WHERE i.state <> 'ended' AND $1 IN (0, i.compute_node) ORDER BY i.tenant_name`, compute)
}

// ImportBy returns the import that an operation is still working on.
func (c *Catalog) ImportBy(ctx context.Context, operation schemas.OperationID) (Import, error) {
	all, err := collect(ctx, c.pool, pgx.RowToStructByPos[Import],
		selectImports+`WHERE i.tenant_id IN (SELECT tenant_id FROM claims WHERE workflow_id = $1 AND workflow = $2 AND released_at IS NULL)`,
		storable(string(operation)), schemas.WorkflowImport)
	if err == nil && len(all) == 0 {
		err = schemas.Errorf(schemas.CodeUnavailable, "operation %q has not begun an import, or is over: see `varve op list`", operation)
	}
	if err != nil {
		return Import{}, err
	}
	return all[0], nil
}

// Follows reports whether a timeline takes its WAL from a source.
func (c *Catalog) Follows(ctx context.Context, ref schemas.TimelineRef) (bool, error) {
	i, _, err := c.ImportOf(ctx, ref.Tenant)
	return i.State == Following && i.Ref() == ref, err
}

// refuseFollower fails for a timeline that a source writes. The caller has locked the tenant.
func refuseFollower(ctx context.Context, tx pgx.Tx, ref schemas.TimelineRef, what string) error {
	i, _, err := importOf(ctx, tx, ref.Tenant)
	if err != nil || !i.Active() || i.Ref() != ref {
		return err
	}
	return schemas.Errorf(schemas.CodeConflict, "%[1]s/main follows %[2]s, and so takes no %[3]s: use a branch (`varve branch create %[1]s/NAME`), or cut over with `varve promote %[1]s`",
		i.TenantName, i.Described, what)
}

func errNoImport(ref schemas.TimelineRef) error {
	return schemas.Errorf(schemas.CodeNotFound, "no import fills timeline %s: it may have ended", ref)
}

// ImportSpec returns what a compute agent needs to fill a timeline, for as long as it should.
func (c *Catalog) ImportSpec(ctx context.Context, ref schemas.TimelineRef) (spec schemas.ImportSpec, err error) {
	i, _, err := c.ImportOf(ctx, ref.Tenant)
	if err != nil {
		return spec, err
	}
	if !i.Active() || i.Ref() != ref {
		return spec, errNoImport(ref)
	}
	main, err := c.Timeline(ctx, ref)
	if err != nil {
		return spec, err
	}
	spec = schemas.ImportSpec{Source: i.Source, Follow: i.Follow, Origin: main.Origin, Consistent: i.Consistent, Lineage: i.Lineage}
	if spec.Safekeepers, err = c.SafekeeperRoute(ctx, main.Configuration); err != nil {
		return spec, err
	}
	spec.Pageservers, err = c.Route(ctx, ref.Tenant)
	return spec, err
}

// RecordLineage stores the timelines of a source, while the import is active.
func (c *Catalog) RecordLineage(ctx context.Context, ref schemas.TimelineRef, lineage schemas.Lineage) error {
	updated, err := c.pool.Exec(ctx, `UPDATE imports SET lineage = $2 WHERE tenant_id = $1 AND state IN ('importing', 'following')`, ref.Tenant, lineage)
	if err == nil && updated.RowsAffected() == 0 {
		return errNoImport(ref)
	}
	return explain(err)
}

// RecordDrop notes how a try to drop a tenant's slot went. Success ends the import, and
// forgets the password.
func (c *Catalog) RecordDrop(ctx context.Context, tenant schemas.TenantID, failure error) (err error) {
	if failure == nil {
		_, err = c.pool.Exec(ctx, `UPDATE imports SET state = 'ended', source = NULL, drop_error = '' WHERE tenant_id = $1 AND state = 'dropping'`, tenant)
	} else {
		_, err = c.pool.Exec(ctx, `UPDATE imports SET drop_error = $2, drop_tried_at = now() WHERE tenant_id = $1 AND state = 'dropping'`,
			tenant, strings.ToValidUTF8(failure.Error(), "?"))
	}
	return explain(err)
}

// offerLife is how long a source waits for a worker to take it.
const offerLife = time.Hour

// OfferSource keeps a source for the workflow that is given the returned id.
func (c *Catalog) OfferSource(ctx context.Context, source schemas.Source) (id string, err error) {
	id = rand.Text()
	_, err = c.pool.Exec(ctx, `INSERT INTO offered_sources (id, source) VALUES ($1, $2)`, id, source)
	return id, explain(err)
}

// ForgetOffers deletes the sources that no workflow has taken.
func (c *Catalog) ForgetOffers(ctx context.Context) error {
	_, err := c.pool.Exec(ctx, `DELETE FROM offered_sources WHERE created_at < now() - $1::interval`, offerLife)
	return explain(err)
}
