package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// ranked returns a role's nodes that take new work, the active ones first and then by the load that the
// query counts for a node n, and how many are active.
func ranked(ctx context.Context, q querier, role schemas.Role, load string) (ids []schemas.NodeID, active int, err error) {
	nodes, err := collect(ctx, q, scanNode, selectNodes+`n WHERE role = $1 AND policy = 'Active' ORDER BY availability <> 'active', (`+load+`), id`, role)
	for _, node := range nodes {
		ids = append(ids, node.ID)
		if node.Availability == schemas.Active {
			active++
		}
	}
	return ids, active, err
}

// choosePageservers returns the node to attach a tenant's next partition to, and then its
// secondaries: as many as are wanted or, unless exact, as there is room for.
func choosePageservers(ctx context.Context, tx pgx.Tx, tenant schemas.TenantID, secondaries int, exact bool) ([]schemas.NodeID, error) {
	s, err := newScheduler(ctx, tx, []Partition{{Ref: schemas.PartitionRef{Tenant: tenant}}})
	if err != nil {
		return nil, err
	}
	// A secondary may go to an offline node, which may only be restarting.
	open := (*candidate).isOpen
	// One that is being restarted will be given its secondaries when it is back.
	stays := func(n *candidate) bool { return n.lasting() == schemas.PolicyActive }
	able, room := s.where((*candidate).takesWork), len(s.where(stays))
	switch {
	case len(able) == 0:
		return nil, schemas.Errorf(schemas.CodeConflict, "no pageserver is active: start one; `varve status` shows them")
	case exact && secondaries >= room:
		return nil, schemas.Errorf(schemas.CodeInvalid,
			"cannot keep %d secondaries on %d pageservers: ask for at most %d, or add pageservers", secondaries, room, room-1)
	}
	holder := s.attach(tenant, able).ID
	return append([]schemas.NodeID{holder}, s.addSecondaries(holder, nil, secondaries, open)...), nil
}

// chooseCompute takes an offline agent if there is no other, for it may be restarting.
func chooseCompute(ctx context.Context, tx pgx.Tx) (schemas.NodeID, error) {
	ids, _, err := ranked(ctx, tx, schemas.RoleCompute, `SELECT count(*) FROM timelines WHERE compute_node = n.id`)
	if err != nil {
		return 0, err
	}
	if len(ids) == 0 {
		return 0, schemas.Errorf(schemas.CodeConflict, "no compute agent has registered: start one; `varve status` shows them")
	}
	return ids[0], nil
}
