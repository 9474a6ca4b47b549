package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Partition is where a partition belongs.
type Partition struct {
	Ref         schemas.PartitionRef
	Count       schemas.PartitionCount // In a split, the old one until its child is registered.
	Node        schemas.NodeID         // Holds the txn. Zero once the tenant is being removed.
	NodeAPI     string                 // Its REST URL.
	RouteNode   schemas.NodeID         // Where endpoints read. It trails Node during a move.
	Ballot      schemas.Ballot
	Revision    schemas.Revision
	Secondaries []schemas.NodeID
	Settings    *schemas.TenantSettings // Nil for the defaults.
	Moving      bool                    // Node has the txn, but endpoints still read from another.
	Splitting   bool                    // A child that is not registered learns from it.
	Committed   schemas.ManifestRef     // Zero before the first commit.
}

// Location returns the part that node has in the partition.
func (p Partition) Location(node schemas.NodeID) schemas.Location {
	location := schemas.Location{Partition: p.Ref, Count: p.Count, Mode: schemas.Detached, Ballot: p.Ballot, Revision: p.Revision, Settings: p.Settings}
	switch {
	case node == p.Node:
		location.Mode, location.Moving = schemas.Attached, p.Moving
	case slices.Contains(p.Secondaries, node):
		location.Mode, location.Holder = schemas.Secondary, p.NodeAPI
	}
	location.Splitting = p.Splitting && location.Mode != schemas.Detached
	return location
}

const selectPartitions = `
	SELECT p.tenant_id, p.index, ` + ownCount + `, coalesce(p.node, 0),
	       coalesce((SELECT api FROM nodes WHERE role = 'pageserver' AND id = p.node), ''), p.route_node, p.ballot, p.revision,
	       ARRAY(SELECT node FROM secondaries s WHERE s.tenant_id = p.tenant_id AND s.partition = p.index ORDER BY node),
	       t.settings, p.ballot <> p.route_ballot, ` + isSplitting + `,
	       coalesce(p.committed_txn, 0), coalesce(p.manifest_key, ''), coalesce(p.manifest_sha256, '')
	FROM partitions p JOIN tenants t ON t.id = p.tenant_id `

func scanPartition(row pgx.CollectableRow) (p Partition, err error) {
	err = row.Scan(&p.Ref.Tenant, &p.Ref.Index, &p.Count, &p.Node, &p.NodeAPI, &p.RouteNode, &p.Ballot, &p.Revision, &p.Secondaries,
		&p.Settings, &p.Moving, &p.Splitting, &p.Committed.Txn, &p.Committed.Key, &p.Committed.SHA256)
	return p, err
}

// Partition returns one partition, also of a tenant that has been deleted.
func (c *Catalog) Partition(ctx context.Context, ref schemas.PartitionRef) (Partition, error) {
	return findPartition(ctx, c.pool, ref)
}

func findPartition(ctx context.Context, q querier, ref schemas.PartitionRef) (Partition, error) {
	found, err := collect(ctx, q, scanPartition, selectPartitions+`WHERE p.tenant_id = $1 AND p.index = $2::bigint`, ref.Tenant, ref.Index)
	if err != nil {
		return Partition{}, err
	}
	if len(found) == 0 {
		return Partition{}, schemas.Errorf(schemas.CodeNotFound, "there is no partition %s: see `varve tenant show`", ref)
	}
	return found[0], nil
}

// Partitions returns a tenant's registered partitions, in order.
func (c *Catalog) Partitions(ctx context.Context, tenant schemas.TenantID) ([]Partition, error) {
	return collect(ctx, c.pool, scanPartition, selectPartitions+`WHERE p.tenant_id = $1 ORDER BY p.index`, tenant)
}

// Locations returns all that a pageserver should hold, attached or as a secondary.
func (c *Catalog) Locations(ctx context.Context, node schemas.NodeID) ([]schemas.Location, error) {
	scan := func(row pgx.CollectableRow) (schemas.Location, error) {
		p, err := scanPartition(row)
		return p.Location(node), err
	}
	return collect(ctx, c.pool, scan, selectPartitions+`
		WHERE p.node = $1 OR (p.tenant_id, p.index) IN (SELECT tenant_id, partition FROM secondaries WHERE node = $1)
		ORDER BY p.tenant_id, p.index`, node)
}

// Route says where a tenant's endpoints read. During a move that is the source, until
// the target has committed. A child that is not registered has the ballot -1, and no node.
func (c *Catalog) Route(ctx context.Context, tenant schemas.TenantID) (schemas.TenantRoute, error) {
	scan := func(row pgx.CollectableRow) (r schemas.PartitionRoute, err error) {
		err = row.Scan(&r.Index, &r.Ballot, &r.Node.ID, &r.Node.API, &r.Node.Data)
		return r, err
	}
	routes, err := collect(ctx, c.pool, scan, `
		SELECT slot, coalesce(p.route_ballot, -1), coalesce(n.id, 0), coalesce(n.api, ''), coalesce(n.data, '')
		FROM tenants t CROSS JOIN `+slots+` LEFT JOIN nodes n ON n.role = 'pageserver' AND n.id = p.route_node
		WHERE t.id = $1 AND EXISTS (SELECT FROM partitions WHERE tenant_id = $1 AND node IS NOT NULL) ORDER BY slot`, tenant)
	if err == nil && len(routes) == 0 {
		err = schemas.Errorf(schemas.CodeNotFound, "there is no tenant %s: it may have been deleted", tenant)
	}
	return schemas.TenantRoute{Tenant: tenant, Partitions: routes}, err
}
