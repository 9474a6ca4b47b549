package catalog

import (
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

func (r *claimRig) move(to schemas.NodeID) (Claim, error) {
	return r.c.ClaimPartition(r.Context(), r.run(schemas.WorkflowRelocate), schemas.RelocateInput{Tenant: "shop", To: to})
}

// placement describes shop's partition, and returns its revision.
func (r *claimRig) placement(want string) schemas.Revision {
	r.Helper()
	p, err := r.c.Partition(r.Context(), r.shop.PartitionRef())
	r.ok(err)
	route, err := r.c.Route(r.Context(), r.shop.Tenant)
	r.ok(err)
	reads := route.Partitions[0]
	r.same(fmt.Sprintf("txn %d@%d, reads %d@%d, secondaries %v", p.Node, p.Ballot, reads.Node.ID, reads.Ballot, p.Secondaries), want)
	r.same(p.Moving, p.Node != reads.Node.ID)
	return p.Revision
}

func (r *claimRig) relocate(to schemas.NodeID) Claim {
	r.Helper()
	claim := r.claimed(r.move(to))
	r.ok(r.c.CutOver(r.Context(), claim.ID))
	r.ok(r.c.Decide(r.Context(), claim.ID))
	r.ok(r.c.Release(r.Context(), claim.ID))
	return claim
}

func badMovesAreRefused(r *claimRig) {
	r.refused(errorOf(r.move(1)), schemas.CodeConflict, "already on pageserver 1")
	r.refused(errorOf(r.move(9)), schemas.CodeNotFound, "pageservers: 1, 2, 3")
	far := schemas.RelocateInput{Tenant: "shop", Partition: 1<<32 - 1, To: 2}
	r.refused(errorOf(r.c.ClaimPartition(r.Context(), r.run(schemas.WorkflowRelocate), far)), schemas.CodeNotFound, "it has 1")
	r.sql(`UPDATE nodes SET availability = 'offline' WHERE role = 'pageserver' AND id = 3`)
	r.refused(errorOf(r.move(3)), schemas.CodeConflict, "offline")
	r.placement("txn 1@1, reads 1@1, secondaries [2]")

	first := r.claimed(r.move(2))
	r.refused(errorOf(r.move(2)), schemas.CodeConflict, string(first.Operation))
	r.refused(r.c.Decide(r.Context(), first.ID), schemas.CodeStale, "not on the target")
	r.publish(r.claimed(r.newBranch("during-the-move", "main")))
}

func moveKeepsTheCountOfSecondaries(r *claimRig) {
	r.relocate(2)
	r.placement("txn 2@2, reads 2@2, secondaries [1]")
	r.relocate(3)
	r.placement("txn 3@3, reads 3@3, secondaries [1]")
	r.sql(`UPDATE tenants SET secondaries = 0`)
	r.relocate(1)
	r.placement("txn 1@4, reads 1@4, secondaries []")
}

func lateCutOverChangesNothing(r *claimRig) {
	ctx := r.Context()
	r.sql(`INSERT INTO txns (tenant_id, partition, id, node, ballot, session, state) SELECT id, 0, 1, 1, 1, 's', 'open' FROM tenants;
	       UPDATE partitions SET last_txn = 1`)
	const txns = `SELECT node || ':' || state FROM txns ORDER BY id`
	claim := r.claimed(r.move(3))
	warming := r.placement("txn 1@1, reads 1@1, secondaries [2 3]")
	for range 2 {
		r.ok(r.c.CutOver(ctx, claim.ID))
	}
	cut := r.placement("txn 3@2, reads 1@1, secondaries [1 2]")
	r.same(r.column(txns), "[1:reject_pending 3:open]")

	r.claimed(r.c.Abort(ctx, claim.ID))
	r.ok(r.c.MoveBack(ctx, claim.ID))
	back := r.placement("txn 1@3, reads 1@3, secondaries [2]")
	r.ok(r.c.MoveBack(ctx, claim.ID))
	r.refused(r.c.CutOver(ctx, claim.ID), schemas.CodeStale, "undoing")
	r.refused(r.c.Decide(ctx, claim.ID), schemas.CodeStale, "undoing")
	r.same(r.placement("txn 1@3, reads 1@3, secondaries [2]"), back)
	r.same(warming < cut && cut < back, true)
	r.same(r.column(txns), "[1:reject_pending 3:reject_acknowledged 1:open]")
	r.ok(r.c.Release(ctx, claim.ID))

	// Nor does its undo land on the next move, which goes the same way.
	r.relocate(3)
	r.refused(r.c.MoveBack(ctx, claim.ID), schemas.CodeStale, "undone")
	r.placement("txn 3@4, reads 3@4, secondaries [2]")
}

func decidedMoveCannotBeUndone(r *claimRig) {
	ctx := r.Context()
	claim := r.claimed(r.move(2))
	r.ok(r.c.CutOver(ctx, claim.ID))
	r.ok(r.c.Decide(ctx, claim.ID))
	r.same(r.claimed(r.c.Abort(ctx, claim.ID)).Phase, Decided)
	r.refused(r.c.MoveBack(ctx, claim.ID), schemas.CodeStale, "decided")
	r.ok(r.c.Release(ctx, claim.ID))

	r.relocate(1)
	r.ok(r.c.Decide(ctx, claim.ID))
	r.refused(r.c.CutOver(ctx, claim.ID), schemas.CodeStale, "finished")
	r.placement("txn 1@3, reads 1@3, secondaries [2]")
}
