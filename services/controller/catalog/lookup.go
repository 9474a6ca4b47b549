package catalog

import (
	"context"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Tenant is a tenant that has not been deleted. It holds a password, so it never
// enters a workflow.
type Tenant struct {
	ID          schemas.TenantID
	Name        string
	State       schemas.Lifecycle
	PGVersion   schemas.PGVersion
	Account     schemas.Account
	Superuser   string
	Password    schemas.Secret
	Partitions  schemas.PartitionCount
	Secondaries int                     // Wanted, for each partition.
	Settings    *schemas.TenantSettings // Nil for the defaults.
	CreatedAt   time.Time
}

// Timeline is a timeline with the nodes that serve it.
type Timeline struct {
	Ref           schemas.TimelineRef
	Name          string
	State         schemas.Lifecycle
	Parent        *schemas.TimelineID // Nil for the tenant's first.
	Source        string              // The branch that it was made from, which may have been reset since.
	Replaces      schemas.TimelineID  // The one whose name it took in a reset, if any.
	BranchTime    time.Time           // The time that BranchAt stands for, if one was given.
	BranchAt      schemas.LSN         // What the pageservers were asked for; zero until then.
	Origin        schemas.LogOrigin   // Its Start is zero until they have committed the timeline.
	Configuration schemas.Configuration
	Notified      schemas.Generation // The last that the outside control plane has taken.
	Compute       schemas.NodeID
	CreatedAt     time.Time
	ExpiresAt     time.Time // Zero for never.
}

// Node is a registered node.
type Node struct {
	schemas.Node
	Availability schemas.Availability
	Policy       schemas.Policy
}

const (
	selectTenants = `
		SELECT id, name, state, pg_version, account, superuser, password, partitions, secondaries, settings, created_at
		FROM tenants WHERE state <> 'deleted' `
	selectTimelines = `
		SELECT l.tenant_id, l.id, l.name, l.state, l.parent_id, coalesce(l.branch_at, 0), l.source, l.replaces, l.branch_time,
		       l.start_lsn, l.system_id, l.segment_size, t.pg_version,
		       l.generation, l.sk_set, l.new_sk_set, l.cplane_notified_generation, l.compute_node, l.created_at, l.expires_at
		FROM timelines l JOIN tenants t ON t.id = l.tenant_id `
	selectNodes = `SELECT id, api, data, zone, availability, policy FROM nodes `
)

func scanTimeline(row pgx.CollectableRow) (l Timeline, err error) {
	var (
		systemID              int64
		replaces              *schemas.TimelineID
		branchTime, expiresAt *time.Time
	)
	err = row.Scan(&l.Ref.Tenant, &l.Ref.Timeline, &l.Name, &l.State, &l.Parent, &l.BranchAt, &l.Source, &replaces, &branchTime,
		&l.Origin.Start, &systemID, &l.Origin.SegmentSize, &l.Origin.PGVersion,
		&l.Configuration.Generation, &l.Configuration.Members, &l.Configuration.NewMembers, &l.Notified, &l.Compute, &l.CreatedAt, &expiresAt)
	l.ExpiresAt = orZero(expiresAt).UTC()
	l.Origin.SystemID, l.Replaces, l.BranchTime = uint64(systemID), orZero(replaces), orZero(branchTime).UTC()
	return l, err
}

// orZero and orNull map SQL's null to Go's zero value, and back.
func orZero[T any](nullable *T) (value T) {
	if nullable != nil {
		value = *nullable
	}
	return value
}

func orNull[T comparable](value T) *T {
	if value == *new(T) {
		return nil
	}
	return &value
}

func scanNode(row pgx.CollectableRow) (n Node, err error) {
	err = row.Scan(&n.ID, &n.API, &n.Data, &n.Zone, &n.Availability, &n.Policy)
	return n, err
}

// FindTenant looks a tenant up by its name or id.
func (c *Catalog) FindTenant(ctx context.Context, nameOrID string) (Tenant, error) {
	return findTenant(ctx, c.pool, nameOrID, "")
}

// lockTenant puts the claims on one tenant, and their releases, in order.
func lockTenant(ctx context.Context, tx pgx.Tx, nameOrID string) (Tenant, error) {
	return findTenant(ctx, tx, nameOrID, " FOR NO KEY UPDATE")
}

func findTenant(ctx context.Context, q querier, nameOrID, locking string) (Tenant, error) {
	match, key := `AND name = $1`, any(storable(nameOrID))
	if id, err := schemas.ParseTenantID(nameOrID); err == nil {
		match, key = `AND id = $1`, id
	}
	found, err := collect(ctx, q, pgx.RowToStructByPos[Tenant], selectTenants+match+locking, key)
	if err != nil {
		return Tenant{}, err
	}
	if len(found) == 1 {
		return found[0], nil
	}
	names, err := collect(ctx, q, pgx.RowTo[string], `SELECT name FROM tenants WHERE state <> 'deleted' ORDER BY name LIMIT $1`, maxNamed+1)
	if err != nil {
		return Tenant{}, err
	}
	return Tenant{}, schemas.Errorf(schemas.CodeNotFound,
		"there is no tenant %q (tenants: %s): check the name, or make it with `varve tenant create`", nameOrID, enumerate(names))
}

// FindTimeline looks one of a tenant's timelines up by its name or id.
func (c *Catalog) FindTimeline(ctx context.Context, tenant Tenant, nameOrID string) (Timeline, error) {
	return findTimeline(ctx, c.pool, tenant, nameOrID)
}

func findTimeline(ctx context.Context, q querier, tenant Tenant, nameOrID string) (Timeline, error) {
	match, key := `l.name = $2`, any(storable(nameOrID))
	if id, err := schemas.ParseTimelineID(nameOrID); err == nil {
		match, key = `l.id = $2`, id
	}
	found, err := collect(ctx, q, scanTimeline, selectTimelines+`WHERE l.tenant_id = $1 AND l.state <> 'retired' AND `+match, tenant.ID, key)
	if err != nil {
		return Timeline{}, err
	}
	if len(found) == 1 {
		return found[0], nil
	}
	names, err := collect(ctx, q, pgx.RowTo[string], `SELECT name FROM timelines WHERE tenant_id = $1 AND state <> 'retired' ORDER BY name LIMIT $2`, tenant.ID, maxNamed+1)
	if err != nil {
		return Timeline{}, err
	}
	return Timeline{}, schemas.Errorf(schemas.CodeNotFound,
		"tenant %s has no branch %q (branches: %s): check the name, or make it with `varve branch create`", tenant.Name, nameOrID, enumerate(names))
}

// storable turns text that PostgreSQL would refuse into a name that nothing has.
func storable(name string) string {
	if !utf8.ValidString(name) || strings.ContainsRune(name, 0) {
		return ""
	}
	return name
}

// Timeline returns a timeline by its id.
func (c *Catalog) Timeline(ctx context.Context, ref schemas.TimelineRef) (Timeline, error) {
	found, err := collect(ctx, c.pool, scanTimeline, selectTimelines+`WHERE l.tenant_id = $1 AND l.id = $2`, ref.Tenant, ref.Timeline)
	if err != nil {
		return Timeline{}, err
	}
	if len(found) == 0 {
		return Timeline{}, errNoTimeline(ref)
	}
	return found[0], nil
}

func errNoTimeline(ref schemas.TimelineRef) error {
	return schemas.Errorf(schemas.CodeNotFound, "there is no timeline %s: it may have been deleted", ref)
}

// Timelines returns a tenant's timelines that are not retired, oldest first.
func (c *Catalog) Timelines(ctx context.Context, tenant schemas.TenantID) ([]Timeline, error) {
	return collect(ctx, c.pool, scanTimeline, selectTimelines+`WHERE l.tenant_id = $1 AND l.state <> 'retired' ORDER BY l.created_at, l.id`, tenant)
}

// Nodes returns the nodes of one role, by id.
func (c *Catalog) Nodes(ctx context.Context, role schemas.Role) ([]Node, error) {
	return collect(ctx, c.pool, scanNode, selectNodes+`WHERE role = $1 ORDER BY id`, role)
}

// FindNode returns one node.
func (c *Catalog) FindNode(ctx context.Context, role schemas.Role, id schemas.NodeID) (Node, error) {
	return findNode(ctx, c.pool, role, id)
}

func findNode(ctx context.Context, q querier, role schemas.Role, id schemas.NodeID) (Node, error) {
	found, err := collect(ctx, q, scanNode, selectNodes+`WHERE role = $1 AND id = $2::bigint`, role, id)
	if err != nil {
		return Node{}, err
	}
	if len(found) == 1 {
		return found[0], nil
	}
	ids, err := collect(ctx, q, pgx.RowTo[schemas.NodeID], `SELECT id FROM nodes WHERE role = $1 ORDER BY id LIMIT $2`, role, maxNamed+1)
	if err != nil {
		return Node{}, err
	}
	return Node{}, schemas.Errorf(schemas.CodeNotFound, "there is no %s %d (%ss: %s): see `varve status`", role, id, role, enumerate(ids))
}
