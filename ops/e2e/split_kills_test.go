package e2e

import (
	"fmt"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestScenarioSplitSurvivesKills(t *testing.T) {
	shopWith(t, "VARVE_DETECTION_TIME=2s").inTurn(parentKilledInEachPhase, secondaryKilledInEachPhase, controlPlaneKilledInEachPhase)
}

// killInEachPhase splits shop three times under load. strike is called at the start, while the
// children learn, and inside the refusal. What it returns is called once the split may go on.
func killInEachPhase(c *cluster, strike func(schemas.SplitPhase) (then func())) {
	m := putUnderLoad(c)
	for i, phase := range []schemas.SplitPhase{schemas.SplitLearning, schemas.SplitCaughtUp, schemas.SplitRegistered} {
		arrive, release := c.holdSplitsAt(phase)
		id := c.startSplit("shop", 2<<i, "--no-spread")
		arrive()
		then := strike(phase)
		release()
		then()
		c.do("op", "wait", id)
		c.requireSplitInto("shop", 2<<i)
		m.reads.advance()
	}
	m.endUndisturbed()
	c.do("scrub", "shop")
	c.do("tenant", "delete", "shop")
	c.do("tenant", "create", "shop")
}

// killReplica leaves a pageserver down until it has been replaced in partition 0.
func (c *cluster) killReplica(of func(schemas.Partition) schemas.NodeID) (then func()) {
	node := of(c.partitionsOf("shop")[0])
	c.kill(schemas.RolePageserver, node)
	return func() {
		eventually(c.t, fmt.Sprint("pageserver ", node, " has been replaced"), func() bool { return of(c.partitionsOf("shop")[0]) != node })
		c.start(schemas.RolePageserver, node)
	}
}

func parentKilledInEachPhase(_ *testing.T, c *cluster) {
	killInEachPhase(c, func(schemas.SplitPhase) func() {
		return c.killReplica(func(p schemas.Partition) schemas.NodeID { return p.Node })
	})
}

func secondaryKilledInEachPhase(_ *testing.T, c *cluster) {
	killInEachPhase(c, func(schemas.SplitPhase) func() {
		return c.killReplica(func(p schemas.Partition) schemas.NodeID { return p.Secondaries[0] })
	})
}

// The worker dies in each phase, and the controller and Temporal with it in one each.
func controlPlaneKilledInEachPhase(_ *testing.T, c *cluster) {
	victims := map[schemas.SplitPhase][]schemas.Role{
		schemas.SplitLearning:   {schemas.RoleController, schemas.RoleWorker},
		schemas.SplitCaughtUp:   {schemas.RoleTemporal, schemas.RoleWorker},
		schemas.SplitRegistered: {schemas.RoleWorker},
	}
	killInEachPhase(c, func(phase schemas.SplitPhase) func() {
		for _, role := range victims[phase] {
			c.kill(role, 1)
		}
		return func() {
			for _, role := range victims[phase] {
				c.start(role, 1)
			}
		}
	})
}
