package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Endpoint is an endpoint that should run. It holds a password, so it never enters a workflow.
type Endpoint struct {
	Ref            schemas.TimelineRef
	Tenant, Branch string
	Compute        schemas.NodeID
	Port           int  // Zero before its first start.
	Ready          bool // False while a deletion, which may yet be undone, has claimed it.
	Superuser      string
	Password       schemas.Secret
	Database       string
	Gateway        string // Where its agent serves stable URLs, if it does.
	OnDemand       bool   // It was woken, and stops after SuspendAfter with no client.
	SuspendAfter   time.Duration
}

const (
	selectAnyEndpoints = `
	SELECT l.tenant_id, l.id, t.name, l.name, l.compute_node, coalesce(e.port, 0), t.state = 'ready' AND l.state = 'ready', t.superuser, t.password,
	       coalesce(n.data, ''), coalesce(e.on_demand, false), t.settings
	FROM timelines l
	JOIN tenants t ON t.id = l.tenant_id
	LEFT JOIN endpoints e ON l.tenant_id = e.tenant_id AND l.id = e.timeline_id
	LEFT JOIN nodes n ON n.role = 'compute' AND n.id = l.compute_node `
	selectEndpoints = selectAnyEndpoints + `WHERE e.running `
)

func scanEndpoint(row pgx.CollectableRow) (e Endpoint, err error) {
	var settings *schemas.TenantSettings
	err = row.Scan(&e.Ref.Tenant, &e.Ref.Timeline, &e.Tenant, &e.Branch, &e.Compute, &e.Port, &e.Ready, &e.Superuser, &e.Password,
		&e.Gateway, &e.OnDemand, &settings)
	e.SuspendAfter, e.Database = orDefault(settings).SuspendAfter, settings.Database()
	return e, err
}

// Endpoints returns the endpoints that should run on a compute agent or, for zero, on any.
func (c *Catalog) Endpoints(ctx context.Context, compute schemas.NodeID) ([]Endpoint, error) {
	return collect(ctx, c.pool, scanEndpoint, selectEndpoints+`AND $1 IN (0, l.compute_node) ORDER BY t.name, l.name`, compute)
}

// Endpoint returns a timeline's endpoint, if it should run.
func (c *Catalog) Endpoint(ctx context.Context, ref schemas.TimelineRef) (e Endpoint, wanted bool, err error) {
	found, err := collect(ctx, c.pool, scanEndpoint, selectEndpoints+`AND e.tenant_id = $1 AND e.timeline_id = $2`, ref.Tenant, ref.Timeline)
	if err != nil || len(found) == 0 {
		return Endpoint{}, false, err
	}
	return found[0], true, nil
}

// EndpointOf returns what a timeline's endpoint is, whether or not it should run.
func (c *Catalog) EndpointOf(ctx context.Context, ref schemas.TimelineRef) (Endpoint, error) {
	found, err := collect(ctx, c.pool, scanEndpoint, selectAnyEndpoints+`WHERE l.tenant_id = $1 AND l.id = $2`, ref.Tenant, ref.Timeline)
	if err != nil {
		return Endpoint{}, err
	}
	if len(found) == 0 {
		return Endpoint{}, errNoTimeline(ref)
	}
	return found[0], nil
}

// WantEndpoint records that a timeline's endpoint should run until it is stopped. It takes turns with the
// claim of a deletion, which therefore either refuses it or finds the record.
func (c *Catalog) WantEndpoint(ctx context.Context, ref schemas.TimelineRef) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		if _, _, err := lockReadyTimeline(ctx, tx, ref.Tenant.String(), ref.Timeline.String()); err != nil {
			return err
		}
		return wantEndpoint(ctx, tx, ref, false)
	})
}

// WakeEndpoint is WantEndpoint, but only until the endpoint is idle, unless it is wanted
// already. An operation that holds the branch, such as a reset, is worth waiting for.
func (c *Catalog) WakeEndpoint(ctx context.Context, named Timeline) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		_, now, err := lockReadyTimeline(ctx, tx, named.Ref.Tenant.String(), named.Ref.Timeline.String())
		switch {
		case schemas.CodeOf(err) == schemas.CodeConflict:
			return schemas.Errorf(schemas.CodeUnavailable, "%w", err)
		case err != nil:
			return err
		case now.Name != named.Name:
			return schemas.Errorf(schemas.CodeUnavailable, "branch %s has just been reset: try again", named.Name)
		}
		return wantEndpoint(ctx, tx, named.Ref, true)
	})
}

func wantEndpoint(ctx context.Context, tx pgx.Tx, ref schemas.TimelineRef, onDemand bool) error {
	if err := refuseFollower(ctx, tx, ref, "endpoint"); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `
		INSERT INTO endpoints AS e (tenant_id, timeline_id, on_demand) VALUES ($1, $2, $3)
		ON CONFLICT (tenant_id, timeline_id) DO UPDATE SET running = true, on_demand = $3 AND (e.on_demand OR NOT e.running)`,
		ref.Tenant, ref.Timeline, onDemand)
	return err
}

// DropEndpoint records that a timeline's endpoint should not run.
func (c *Catalog) DropEndpoint(ctx context.Context, ref schemas.TimelineRef) error {
	_, err := c.pool.Exec(ctx, `UPDATE endpoints SET running = false WHERE tenant_id = $1 AND timeline_id = $2`, ref.Tenant, ref.Timeline)
	return explain(err)
}

// RecordPort keeps an endpoint's port for its next start, so that its URL stays the same.
func (c *Catalog) RecordPort(ctx context.Context, ref schemas.TimelineRef, port int) error {
	_, err := c.pool.Exec(ctx, `UPDATE endpoints SET port = $3 WHERE tenant_id = $1 AND timeline_id = $2`, ref.Tenant, ref.Timeline, port)
	return explain(err)
}

// EndpointSpec returns what a compute agent needs to run an endpoint.
func (c *Catalog) EndpointSpec(ctx context.Context, e Endpoint) (spec schemas.EndpointSpec, err error) {
	tenant, err := c.FindTenant(ctx, e.Ref.Tenant.String())
	if err != nil {
		return spec, err
	}
	timeline, err := c.Timeline(ctx, e.Ref)
	if err != nil {
		return spec, err
	}
	spec = schemas.EndpointSpec{
		Timeline: e.Ref, Branch: e.Branch, PGVersion: tenant.PGVersion, Account: tenant.Account,
		Superuser: e.Superuser, Password: e.Password, Port: e.Port, Imported: tenant.Settings.ImportedOn(e.Branch),
	}
	if spec.Safekeepers, err = c.SafekeeperRoute(ctx, timeline.Configuration); err != nil {
		return spec, err
	}
	spec.Pageservers, err = c.Route(ctx, tenant.ID)
	return spec, err
}

// RouteVersion changes whenever a tenant's Route does.
type RouteVersion struct {
	Tenant  schemas.TenantID
	Version string
}

// SettledRoutes returns the route versions of the tenants that have endpoints on a
// compute agent. It leaves out those with a claimed partition: that claim's workflow
// decides when endpoints switch.
func (c *Catalog) SettledRoutes(ctx context.Context, compute schemas.NodeID) ([]RouteVersion, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[RouteVersion], `
		SELECT p.tenant_id, md5(string_agg(concat_ws(' ', p.route_ballot, n.api, n.data), ' ' ORDER BY p.index))
		FROM partitions p JOIN nodes n ON n.role = 'pageserver' AND n.id = p.route_node
		WHERE p.tenant_id IN (
			SELECT e.tenant_id FROM endpoints e JOIN timelines l ON l.tenant_id = e.tenant_id AND l.id = e.timeline_id
			WHERE e.running AND l.compute_node = $1)
		AND p.tenant_id NOT IN (SELECT tenant_id FROM claims WHERE released_at IS NULL AND partition IS NOT NULL)
		GROUP BY p.tenant_id`, compute)
}
