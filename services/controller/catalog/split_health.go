package catalog

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// health is how fit a parent is to be split.
type health struct {
	ballot schemas.Ballot
	lack   string // What it waits for; empty if it is healthy.
}

// bears refuses a child that has to start again.
func (h health) bears(child SplitChild) error {
	switch {
	case h.ballot != child.ParentBallot:
		return schemas.Errorf(schemas.CodeStale, "the ballot of partition %d has changed, so its split starts again", child.Parent)
	case h.lack != "":
		return schemas.Errorf(schemas.CodeStale, "the split of partition %d starts again, and waits for %s", child.Parent, h.lack)
	}
	return nil
}

// examine returns the health of one of a tenant's partitions or, for nil, of all. A healthy one
// is not being moved, has as many secondaries as there is room for, and all its replicas answer.
func examine(ctx context.Context, q querier, tenant schemas.TenantID, only *schemas.PartitionIndex) (map[schemas.PartitionIndex]health, error) {
	type finding struct {
		Index   schemas.PartitionIndex
		Ballot  schemas.Ballot
		Move    string
		Offline schemas.NodeID
		Short   bool
	}
	findings, err := collect(ctx, q, pgx.RowToStructByPos[finding], `
		SELECT p.index, p.ballot,
		       coalesce((SELECT workflow_id FROM claims WHERE tenant_id = t.id AND partition = p.index AND released_at IS NULL), ''),
		       (SELECT coalesce(min(id), 0) FROM nodes WHERE role = 'pageserver' AND availability <> 'active' AND id = ANY(s.nodes || p.node)),
		       cardinality(s.nodes) < t.secondaries AND EXISTS (
		           SELECT FROM nodes WHERE role = 'pageserver' AND availability = 'active' AND policy = 'Active' AND id <> ALL(s.nodes || p.node))
		FROM partitions p JOIN tenants t ON t.id = p.tenant_id,
		     LATERAL (SELECT ARRAY(SELECT node FROM secondaries WHERE tenant_id = t.id AND partition = p.index)) s (nodes)
		WHERE t.id = $1 AND ($2::integer IS NULL OR p.index = $2)`, tenant, only)
	found := map[schemas.PartitionIndex]health{}
	for _, f := range findings {
		h := health{ballot: f.Ballot}
		switch {
		case f.Move != "":
			h.lack = fmt.Sprintf("operation %s to end, which moves partition %d", f.Move, f.Index)
		case f.Offline != 0:
			h.lack = fmt.Sprintf("pageserver %d, which has a replica of partition %d and is offline, to return or be replaced", f.Offline, f.Index)
		case f.Short:
			h.lack = fmt.Sprintf("partition %d to have all its secondaries", f.Index)
		}
		found[f.Index] = h
	}
	return found, err
}

// Parent returns the partition that a child learns from, unless the child has to start again.
// Its locations may be sent, for no move had claimed it when it was read.
func (c *Catalog) Parent(ctx context.Context, child SplitChild) (Partition, error) {
	return parentOf(ctx, c.pool, child)
}

func parentOf(ctx context.Context, q querier, child SplitChild) (Partition, error) {
	p, err := findPartition(ctx, q, child.ParentRef())
	if err != nil {
		return p, err
	}
	if !p.Splitting {
		return p, schemas.Errorf(schemas.CodeStale, "partition %d has no child that learns", child.Parent)
	}
	found, err := examine(ctx, q, child.Tenant, &child.Parent)
	if err != nil {
		return p, err
	}
	return p, found[child.Parent].bears(child)
}

// Unclaimed returns a partition, and whether its locations may be sent. Those of one that is
// being moved may not, for a former holder may have to serve reads for a while yet.
func (c *Catalog) Unclaimed(ctx context.Context, ref schemas.PartitionRef) (p Partition, free bool, err error) {
	if p, err = c.Partition(ctx, ref); err != nil {
		return p, false, err
	}
	// Read second: a move that is claimed later has made none of these locations.
	err = c.pool.QueryRow(ctx, `SELECT NOT `+isClaimed+` FROM partitions p WHERE tenant_id = $1 AND index = $2`, ref.Tenant, ref.Index).Scan(&free)
	return p, free, explain(err)
}

// Replicas returns the attached pageserver, and then the secondaries.
func (p Partition) Replicas() []schemas.NodeID {
	return slices.Concat([]schemas.NodeID{p.Node}, p.Secondaries)
}
