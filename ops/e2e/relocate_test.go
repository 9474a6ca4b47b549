package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

// moving is a tenant under writes and cold reads, with a pageserver to move it to.
type moving struct {
	*cluster
	writes         *ledger
	reads          *load
	source, target schemas.NodeID
}

func putUnderLoad(c *cluster) moving {
	t := c.t
	url := coldEndpoint(c)
	m := moving{cluster: c, source: c.partition().Node, target: c.otherPageserver(), writes: startLedger(t, url), reads: startColdReads(t, url)}
	requireColdReads(c, m.reads, m.source)
	return m
}

// requireServingFrom ends the load, which must have noticed nothing.
func (m moving) requireServingFrom(node schemas.NodeID) {
	m.t.Helper()
	equal(m.t, "pageserver", m.partition().Node, node)
	requireColdReads(m.cluster, m.reads, node)
	m.writes.advance()
	m.reads.requireUndisturbed()
	m.writes.requireUndisturbed()
	m.writes.verify(m.cluster, "shop/main")

	m.do("branch", "create", "shop/after") // The node can commit.
	m.do("branch", "delete", "shop/after")
	eventually(m.t, "only its txn is unsettled", func() bool {
		unsettled := slices.DeleteFunc(get[[]schemas.Txn](m.cluster, "txn", "list", "shop"), func(txn schemas.Txn) bool {
			return txn.State == schemas.TxnCommitted || txn.State == schemas.TxnRejectAcknowledged || txn.State == schemas.TxnGarbageCollected
		})
		return len(unsettled) == 1 && unsettled[0].Node == node && unsettled[0].State == schemas.TxnOpen
	})
}

func (c *cluster) operation(id schemas.OperationID) schemas.Operation {
	return get[schemas.Operation](c, "op", "show", string(id))
}

func (c *cluster) awaitStep(id schemas.OperationID, name string) {
	c.t.Helper()
	eventually(c.t, "the operation is at the step "+name, func() bool {
		op := c.operation(id)
		if op.Status.Ended() {
			c.t.Fatalf("it ended before the step %q: %+v", name, op)
		}
		return len(op.Steps) > 0 && strings.Contains(op.Steps[len(op.Steps)-1].Name, name)
	})
}

// holdAtWarmUp starts the move, and keeps it before its cut-over until thaw is called.
func (m moving) holdAtWarmUp() (id schemas.OperationID, thaw func()) {
	thaw = m.freeze(m.process(schemas.RolePageserver, m.target).PID)
	id = get[schemas.Started](m.cluster, "relocate", "shop", "--to", fmt.Sprint(m.target), "--no-wait").ID
	m.awaitStep(id, "warms up")
	return id, thaw
}

// holdAtCatchUp keeps it between the cut-over and the target's commit.
func (m moving) holdAtCatchUp() (id schemas.OperationID, thaw func()) {
	target := m.process(schemas.RolePageserver, m.target).PID
	id, thaw = m.holdAtWarmUp()
	// The cut-over is the only step that writes txns, so a lock holds it while the target is frozen again.
	lock, err := connect(m.t, string(m.settings().CatalogURL())).Begin(m.t.Context())
	must(m.t, err)
	_, err = lock.Exec(m.t.Context(), "LOCK txns IN SHARE MODE")
	must(m.t, err)
	thaw()
	m.awaitStep(id, "Raise the ballot")
	thaw = m.freeze(target)
	must(m.t, lock.Rollback(m.t.Context()))
	m.awaitStep(id, "catches up")
	equal(m.t, "holder of the ballot", m.partition().Node, m.target)
	return id, thaw
}

// The cases freeze a pageserver only to hold a move up.
func TestRelocationFinishes(t *testing.T) {
	shopWith(t, noFailover).inTurn(workerKilledBeforeCutOver, workerKilledAfterCutOver, relocationUnderLoadFailsNoQuery)
}

func TestScenarioRelocationIsUndone(t *testing.T) {
	shopWith(t, noFailover).inTurn(cancelledBeforeCutOver, cancelledAfterCutOver, terminatedRelocationIsUndone)
}

func workerKilledBeforeCutOver(_ *testing.T, c *cluster) {
	finishesAfterItsWorkerIsKilled(c, moving.holdAtWarmUp)
}
func workerKilledAfterCutOver(_ *testing.T, c *cluster) {
	finishesAfterItsWorkerIsKilled(c, moving.holdAtCatchUp)
}
func cancelledBeforeCutOver(_ *testing.T, c *cluster) {
	cancelLeavesTheTenantServing(c, moving.holdAtWarmUp)
}
func cancelledAfterCutOver(_ *testing.T, c *cluster) {
	cancelLeavesTheTenantServing(c, moving.holdAtCatchUp)
}

func relocationUnderLoadFailsNoQuery(t *testing.T, c *cluster) {
	m := putUnderLoad(c)
	ballot := m.partition().Ballot
	op := get[schemas.Operation](m.cluster, "relocate", "shop", "--to", fmt.Sprint(m.target))
	equal(t, "status", op.Status, schemas.StatusCompleted)
	equal(t, "ballot", m.partition().Ballot, ballot+1)
	requireColdReads(m.cluster, m.reads, m.target)

	// At once back, and away again; then the source is not needed.
	m.do("relocate", "shop", "--to", fmt.Sprint(m.source))
	m.do("relocate", "shop", "--to", fmt.Sprint(m.target))
	m.kill(schemas.RolePageserver, m.source)
	m.requireServingFrom(m.target)
}

func finishesAfterItsWorkerIsKilled(c *cluster, hold func(moving) (schemas.OperationID, func())) {
	m := putUnderLoad(c)
	id, thaw := hold(m)
	m.kill(schemas.RoleWorker, 1)
	thaw()
	requireColdReads(c, m.reads, m.source)
	equal(c.t, "status with no worker", m.operation(id).Status, schemas.StatusRunning)
	m.start(schemas.RoleWorker, 1)
	m.do("op", "wait", string(id))
	m.requireServingFrom(m.target)
}

func cancelLeavesTheTenantServing(c *cluster, hold func(moving) (schemas.OperationID, func())) {
	m := putUnderLoad(c)
	before := m.partition()
	id, thaw := hold(m)
	m.refuses(1, string(id), "relocate", "shop", "--to", fmt.Sprint(before.Secondaries[0]))
	equal(c.t, "status", get[schemas.Operation](c, "op", "cancel", string(id)).Status, schemas.StatusCancelled)
	thaw() // The requests that it has been sent now arrive, late.
	m.requireServingFrom(m.source)
	equal(c.t, "secondaries", fmt.Sprint(m.partition().Secondaries), fmt.Sprint(before.Secondaries))
	m.do("relocate", "shop", "--to", fmt.Sprint(m.target))
}

func terminatedRelocationIsUndone(t *testing.T, c *cluster) {
	m := putUnderLoad(c)
	client := m.temporal()
	id, thaw := m.holdAtCatchUp()
	must(t, client.TerminateWorkflow(t.Context(), string(id), "", "as from the UI"))
	eventually(t, "the ballot is back with the source", func() bool { return m.partition().Node == m.source })
	thaw()
	eventually(t, "the claim is released", func() bool { return m.claims() == 0 })
	m.requireServingFrom(m.source)
}
