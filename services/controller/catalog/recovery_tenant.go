package catalog

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// SalvagedTenant is a tenant as a recovery has found it.
type SalvagedTenant struct {
	Name       string
	Record     schemas.TenantRecord
	Settings   schemas.TenantSettings
	Partitions []SalvagedPartition
	Timelines  []SalvagedTimeline // Parents first.
	Notes      []string
}

// SalvagedPartition is a partition's first txn in the new epoch.
type SalvagedPartition struct {
	Manifest   schemas.ManifestRef
	Base       schemas.TxnID
	Settled    schemas.TxnID // Vacuum may delete what the txns up to here wrote, unless a commit names it.
	Consistent map[schemas.TimelineID]schemas.LSN
	Owners     []schemas.PartitionIndex // The forebears whose objects it holds.
}

// SalvagedTimeline is a timeline that all of a tenant's partitions hold.
type SalvagedTimeline struct {
	ID       schemas.TimelineID
	Name     string
	Parent   *schemas.TimelineID
	Origin   schemas.LogOrigin
	Record   schemas.BranchRecord
	Uploaded schemas.LSN        // The lowest LSN that its partitions have come to.
	Furthest schemas.LSN        // The highest.
	Cutoff   schemas.LSN        // The highest.
	Heir     schemas.TimelineID // If an earlier recovery has retired it.
	Log      SalvagedLog
}

// Retired reports whether it has an heir.
func (l SalvagedTimeline) Retired() bool { return l.Heir != schemas.TimelineID{} }

// SalvagedLog is what the safekeepers have left of a timeline.
type SalvagedLog struct {
	Intact        bool                  `json:"intact"`
	Configuration schemas.Configuration `json:"conf"`
	Holders       []schemas.NodeID      `json:"holders"`
	Lacking       []schemas.NodeID      `json:"lacking"` // Members with no copy.
	Head          schemas.LSN           `json:"head"`    // Zero unless a quorum has confirmed it.
}

// BranchRescue is the work that is left on a branch once its tenant has its rows.
type BranchRescue struct {
	Old      schemas.TimelineID `json:"old"`
	Timeline schemas.TimelineID `json:"timeline"` // Old if its log is intact, and otherwise its heir.
	Uploaded schemas.LSN        `json:"uploaded"`
	Log      SalvagedLog        `json:"log"`
}

// SetApart returns the name that is left to the older of two tenants or branches that claim one.
func SetApart(name string, id fmt.Stringer) string {
	const stem, digits = 50, 8
	return strings.ToValidUTF8(name[:min(len(name), stem)], "") + "-" + id.String()[:digits]
}

// RestoreTenant gives a tenant its rows and its nodes, and each branch that has lost its log
// an heir. The tenant stays Creating, and so without endpoints, until FinishTenant.
func (c *Catalog) RestoreTenant(ctx context.Context, a Attempt, t SalvagedTenant) (plan []BranchRescue, err error) {
	err = c.inAttempt(ctx, a, func(tx pgx.Tx) error {
		// Tenants take turns, so that each sees the names and the load of those before it.
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended('restore a tenant', 0))`); err != nil {
			return err
		}
		if err := restoreTenantRow(ctx, tx, a, &t); err != nil {
			return err
		}
		if plan, err = restoreTimelines(ctx, tx, a.Tenant, t); err != nil {
			return err
		}
		for index, p := range t.Partitions {
			ref := schemas.PartitionRef{Tenant: a.Tenant, Index: schemas.PartitionIndex(index)}
			if err := restorePartition(ctx, tx, ref, p, t.Record.Secondaries); err != nil {
				return err
			}
		}
		_, err := tx.Exec(ctx, `UPDATE recovery_tenants SET plan = $2, report = $3 WHERE id = $1`, a.Tenant, plan, schemas.TenantRecovery{Name: t.Name, Notes: t.Notes})
		return err
	})
	return plan, err
}

func restoreTenantRow(ctx context.Context, tx pgx.Tx, a Attempt, t *SalvagedTenant) error {
	if err := freeName(ctx, tx, a.Tenant, t); err != nil {
		return err
	}
	settings := &t.Settings
	if t.Settings == schemas.DefaultSettings() {
		settings = nil
	}
	_, err := tx.Exec(ctx, `
		INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries, settings, created_at)
		VALUES ($1, $2, 'creating', $3, $4, $5, $6, $7, $8, $9)`,
		a.Tenant, t.Name, t.Timelines[0].Origin.PGVersion, schemas.NewRecoveryRole(), string(schemas.NewSecret()),
		len(t.Partitions), t.Record.Secondaries, settings, t.Record.CreatedAt)
	return err
}

// freeName leaves a name to the newer of two tenants. The older was deleted without a mark
// in the store, or was set aside for so long that its name has been used again.
func freeName(ctx context.Context, tx pgx.Tx, id schemas.TenantID, t *SalvagedTenant) error {
	rival, err := lockTenant(ctx, tx, t.Name)
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		return nil
	} else if err != nil {
		return err
	}
	apart := SetApart(t.Name, rival.ID)
	if rival.CreatedAt.After(t.Record.CreatedAt) {
		apart = SetApart(t.Name, id)
		t.Name = apart
	} else if _, err := tx.Exec(ctx, `UPDATE tenants SET name = $2 WHERE id = $1`, rival.ID, apart); err != nil {
		return err
	}
	t.Notes = append(t.Notes, fmt.Sprintf("two tenants were named %s: the older, which may have been deleted, is now %s", rival.Name, apart))
	return nil
}

func restoreTimelines(ctx context.Context, tx pgx.Tx, tenant schemas.TenantID, t SalvagedTenant) (plan []BranchRescue, err error) {
	heirs := map[schemas.TimelineID]schemas.TimelineID{}
	for _, l := range t.Timelines {
		if l.Record.CreatedAt.IsZero() {
			l.Record.CreatedAt = t.Record.CreatedAt
		}
		lost := !l.Retired() && !l.Log.Intact
		rescue, heir := BranchRescue{Old: l.ID, Timeline: l.ID, Uploaded: l.Uploaded, Log: l.Log}, l
		if lost {
			heir.ID, heir.Parent, heir.Origin.Start = schemas.NewTimelineID(), &rescue.Old, l.Uploaded
			if heir.Log.Configuration, err = firstConfiguration(ctx, tx); err != nil {
				return nil, err
			}
			l.Heir, rescue.Timeline = heir.ID, heir.ID
		}
		if l.Retired() {
			heirs[l.ID], l.Name, l.Log.Configuration = l.Heir, l.ID.String(), schemas.Configuration{Generation: 1, Members: []schemas.NodeID{}}
		}
		if err = restoreTimeline(ctx, tx, tenant, l); err == nil && lost {
			err = restoreTimeline(ctx, tx, tenant, heir)
		}
		if err != nil {
			return nil, err
		}
		if lost || !l.Retired() {
			plan = append(plan, rescue)
		}
	}
	var batch pgx.Batch
	for id, heir := range heirs { // An earlier recovery's heir may have got one itself.
		batch.Queue(`UPDATE timelines SET state = 'retired', heir = $3 WHERE tenant_id = $1 AND id = $2`, tenant, id, cmp.Or(heirs[heir], heir))
	}
	return plan, tx.SendBatch(ctx, &batch).Close()
}

func firstConfiguration(ctx context.Context, tx pgx.Tx) (schemas.Configuration, error) {
	members, err := chooseSafekeepers(ctx, tx)
	return schemas.Configuration{Generation: 1, Members: members}, err
}

func restoreTimeline(ctx context.Context, tx pgx.Tx, tenant schemas.TenantID, l SalvagedTimeline) error {
	compute, err := chooseCompute(ctx, tx)
	if err != nil {
		return err
	}
	conf := l.Log.Configuration
	if len(conf.NewMembers) == 0 {
		conf.NewMembers = nil
	}
	_, err = tx.Exec(ctx, `
		INSERT INTO timelines (tenant_id, id, name, state, parent_id, source, replaces, branch_time, created_at,
		                       branch_at, start_lsn, system_id, segment_size, generation, sk_set, new_sk_set, compute_node)
		VALUES ($1, $2, $3, 'creating', $4, $5, $6, $7, $8, CASE WHEN $4::uuid IS NOT NULL THEN $9::bigint END, $9, $10, $11, $12, $13, $14, $15)`,
		tenant, l.ID, l.Name, l.Parent, l.Record.Source, orNull(l.Record.Replaces), orNull(l.Record.BranchTime), l.Record.CreatedAt,
		l.Origin.Start, int64(l.Origin.SystemID), l.Origin.SegmentSize, conf.Generation, conf.Members, conf.NewMembers, compute)
	return err
}

// restorePartition starts the ballot and the revision in the txn's epoch, so that a
// pageserver which remembers the old catalog's takes them for newer.
func restorePartition(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef, p SalvagedPartition, secondaries int) error {
	nodes, err := choosePageservers(ctx, tx, ref.Tenant, secondaries, false)
	if err != nil {
		return err
	}
	m, first := p.Manifest, p.Manifest.Txn.Epoch().Base()+1
	var batch pgx.Batch
	queue := func(statement string, args ...any) {
		batch.Queue(statement, append([]any{ref.Tenant, ref.Index}, args...)...)
	}
	queue(`INSERT INTO partitions (tenant_id, index, node, route_node, ballot, route_ballot, revision, last_txn, committed_txn, manifest_key, manifest_sha256)
	       VALUES ($1, $2, $3, $3, $4, $4, $4, $5, $5, $6, $7)`, nodes[0], first, m.Txn, m.Key, m.SHA256)
	queue(`INSERT INTO txns (tenant_id, partition, node, ballot, id, manifest_key, manifest_sha256, base_txn, session, state, ended_at)
	       VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 'recovery', 'committed', now())`, nodes[0], first, m.Txn, m.Key, m.SHA256, p.Base)
	queue(`INSERT INTO secondaries (tenant_id, partition, node) SELECT $1, $2, unnest($3::integer[])`, nodes[1:])
	queue(`INSERT INTO pending_locations (tenant_id, partition, node, revision) SELECT $1, $2, unnest($3::integer[]), $4`, nodes, first)
	queue(`INSERT INTO vacuum_marks (tenant_id, partition, inherited_through) VALUES ($1, $2, $3)`, p.Settled)
	queue(`INSERT INTO holds (tenant_id, holder, owner) SELECT $1, $2, unnest($3::integer[])`, p.Owners)
	for timeline, lsn := range p.Consistent {
		queue(`INSERT INTO remote_consistent_lsns (tenant_id, partition, timeline_id, lsn) VALUES ($1, $2, $3, $4)`, timeline, lsn)
	}
	return tx.SendBatch(ctx, &batch).Close()
}

// RestoreTombstone leaves a tenant that had been deleted to vacuum.
func (c *Catalog) RestoreTombstone(ctx context.Context, a Attempt, partitions []schemas.PartitionIndex, offloaded []schemas.TimelineID) error {
	return c.inAttempt(ctx, a, func(tx pgx.Tx) error {
		var batch pgx.Batch
		if a.Plan == nil && len(partitions) > 0 {
			batch.Queue(`INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries, deleted_at)
			             VALUES ($1, '', 'deleted', 0, '', '', $2, 0, now())`, a.Tenant, slices.Max(partitions)+1)
			batch.Queue(`INSERT INTO partitions (tenant_id, index, route_node, ballot, route_ballot, revision, last_txn)
			             SELECT $1, generate_series(0, $2::integer), 0, $3, $3, $3, $3`, a.Tenant, slices.Max(partitions), a.Txn)
			queueOffloaded(&batch, a.Tenant, offloaded)
		}
		batch.Queue(`UPDATE recovery_tenants SET outcome = 'deleted' WHERE id = $1`, a.Tenant)
		return tx.SendBatch(ctx, &batch).Close()
	})
}

// queueOffloaded leaves to vacuum the WAL of those of the timelines that had been deleted.
// If the report has a note, one may have been left out instead, and all are kept.
func queueOffloaded(batch *pgx.Batch, tenant schemas.TenantID, timelines []schemas.TimelineID) {
	for _, id := range timelines {
		batch.Queue(`
			INSERT INTO deleted_timelines (tenant_id, timeline_id) SELECT $1, $2
			WHERE NOT EXISTS (SELECT FROM timelines WHERE tenant_id = $1 AND id = $2)
			  AND NOT EXISTS (SELECT FROM recovery_tenants WHERE id = $1 AND report ? 'notes') ON CONFLICT DO NOTHING`, tenant, id)
	}
}

// RescuedBranch is a BranchRescue that is done.
type RescuedBranch struct {
	BranchRescue
	Report  schemas.BranchRecovery
	Lacking []schemas.NodeID // The members of its present log that have no copy.
}

// FinishTenant makes the tenant and its branches ready. The controller then has members
// fetch the logs that they lack, and delete those that heirs hold in full.
func (c *Catalog) FinishTenant(ctx context.Context, a Attempt, branches []RescuedBranch, offloaded []schemas.TimelineID) error {
	const pend = `
		INSERT INTO pending_safekeeper_ops (node, tenant_id, timeline_id, op, generation)
		SELECT id, $1, $2, $4, coalesce(nullif($5, 0), (SELECT generation FROM timelines WHERE tenant_id = $1 AND id = $2))
		FROM nodes WHERE role = 'safekeeper' AND id = ANY($3) ON CONFLICT DO NOTHING`
	return c.inAttempt(ctx, a, func(tx pgx.Tx) error {
		tenant, err := lockTenant(ctx, tx, a.Tenant.String())
		if err != nil {
			return err
		}
		if tenant.State != schemas.Creating {
			return schemas.Errorf(schemas.CodeUnavailable, "tenant %s is %s: see `varve op list`", tenant.Name, tenant.State)
		}
		var batch pgx.Batch
		var reports []schemas.BranchRecovery
		for _, b := range branches {
			reports = append(reports, b.Report)
			batch.Queue(pend, a.Tenant, b.Timeline, b.Lacking, "create", 0)
			if !b.Log.Intact && b.Report.Complete { // Otherwise it may have commits past a gap.
				batch.Queue(pend, a.Tenant, b.Old, b.Log.Holders, "delete", b.Log.Configuration.Generation+1)
				batch.Queue(`INSERT INTO deleted_timelines (tenant_id, timeline_id) VALUES ($1, $2) ON CONFLICT DO NOTHING`, a.Tenant, b.Old)
			}
		}
		queueOffloaded(&batch, a.Tenant, offloaded)
		batch.Queue(`UPDATE timelines SET state = 'ready' WHERE tenant_id = $1 AND state = 'creating'`, a.Tenant)
		batch.Queue(`UPDATE tenants SET state = 'ready' WHERE id = $1`, a.Tenant)
		batch.Queue(`UPDATE recovery_tenants SET outcome = 'recovered', report = report || jsonb_build_object('branches', $2::jsonb) WHERE id = $1`, a.Tenant, reports)
		return tx.SendBatch(ctx, &batch).Close()
	})
}
