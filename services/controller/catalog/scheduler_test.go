package catalog

import (
	"fmt"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestScheduler(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	for name, test := range map[string]func(*claimRig){
		"zones":       copiesAreSpreadOverZones,
		"partitions":  tenantsPartitionsAreSpread,
		"secondaries": secondariesAreMended,
		"policy":      onlyActivePolicyTakesWork,
	} {
		t.Run(name, func(t *testing.T) { test(newClaimRig(t, server, name)) })
	}
}

func (r *claimRig) setPageserver(id int, assignments string) {
	r.Helper()
	r.sql(fmt.Sprint(`UPDATE nodes SET `, assignments, ` WHERE role = 'pageserver' AND id = `, id))
}

// mend requires that one pass is enough, or the controller would never come to rest.
func (r *claimRig) mend(want string) {
	r.Helper()
	r.ok(errorOf(r.c.MendSecondaries(r.Context(), 0)))
	r.placement(want)
	again, err := r.c.MendSecondaries(r.Context(), 0)
	r.ok(err)
	r.same(again, 0)
}

func copiesAreSpreadOverZones(r *claimRig) {
	r.sql(`INSERT INTO nodes (role, id, api) VALUES ('pageserver', 4, ''); UPDATE nodes SET zone = CASE WHEN id < 3 THEN 'a' ELSE 'b' END`)
	for i, want := range []string{"3 [1]", "2 [3]", "4 [1]"} {
		claim := r.claimed(r.c.ClaimNewTenant(r.Context(), r.run(schemas.WorkflowCreateTenant), NewTenant{Name: fmt.Sprint("t", i), PGVersion: 15}))
		p, err := r.c.Partition(r.Context(), claim.PartitionRef())
		r.ok(err)
		r.same(fmt.Sprint(p.Node, p.Secondaries), want)
	}
}

func tenantsPartitionsAreSpread(r *claimRig) {
	r.sql(`INSERT INTO nodes (role, id, api) VALUES ('pageserver', 4, '');
	       INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot)
	       SELECT id, i, n, 1, 1, n, 1 FROM tenants, (VALUES (1, 1), (2, 1), (3, 1), (4, 2), (5, 2)) v (i, n);
	       DELETE FROM secondaries`)
	batch, err := r.c.Dependents(r.Context(), 1, 10)
	r.ok(err)
	scheduler, err := r.c.Scheduler(r.Context(), batch)
	r.ok(err)
	scheduler.nodes[2].attached = 100 // Of other tenants.
	var chosen []schemas.NodeID
	for _, p := range batch {
		chosen = append(chosen, scheduler.Successor(p, 1, func(schemas.NodeID) int64 { return 0 }))
	}
	r.same(fmt.Sprint(chosen), "[4 3 4 3]")
}

func secondariesAreMended(r *claimRig) {
	const held = "txn 1@1, reads 1@1, secondaries "
	r.setPageserver(2, `availability = 'offline'`)
	r.mend(held + "[2]") // It is not lost yet.
	r.setPageserver(2, `lost_at = now()`)
	r.mend(held + "[3]")
	pending, err := r.c.PendingPageservers(r.Context(), r.shop.PartitionRef())
	r.ok(err)
	r.same(fmt.Sprint(pending), "[2 3]")

	r.setPageserver(3, `availability = 'offline', lost_at = now()`)
	r.mend(held + "[3]") // Nothing can replace it.
	r.setPageserver(3, `policy = 'Decommissioning'`)
	r.mend(held + "[]")
	r.sql(`UPDATE nodes SET availability = 'active', policy = 'Active'; UPDATE tenants SET secondaries = 5`)
	r.mend(held + "[2 3]")

	r.sql(`UPDATE tenants SET secondaries = 1; UPDATE nodes SET zone = (id = 3)::text`)
	move := r.claimed(r.move(2))
	r.mend(held + "[2 3]") // A move's target is no extra.
	r.ok(errorOf(r.c.Abort(r.Context(), move.ID)))
	r.ok(r.c.Release(r.Context(), move.ID))
	r.mend(held + "[3]") // The one in the holder's zone goes.
}

func onlyActivePolicyTakesWork(r *claimRig) {
	move := r.claimed(r.move(3))
	r.setPageserver(3, `policy = 'Decommissioning'`)
	r.refused(r.c.CutOver(r.Context(), move.ID), schemas.CodeConflict, "policy is Decommissioning")
	moved, err := r.c.FailOver(r.Context(), schemas.FailoverInput{Node: 1, Force: true}, r.shop.PartitionRef(), 3)
	r.ok(err)
	r.same(moved, false)
	two := 2
	r.refused(r.c.CheckNewTenant(r.Context(), "wide", &two), schemas.CodeInvalid, "at most 1")
}
