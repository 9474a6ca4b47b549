package partition

import (
	"context"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

func routeAt(generation schemas.Generation) schemas.SafekeeperRoute {
	return schemas.SafekeeperRoute{Generation: generation, Nodes: []schemas.Node{{ID: schemas.NodeID(generation)}}}
}

func TestIngestMovesToPushedSafekeepersAndKeepsThemThroughARestart(t *testing.T) {
	w := quietWorld(t)
	w.refuse(true)
	for generation := schemas.Generation(2); generation < 10; generation++ {
		w.write(mainID, 1000, 0, toyBlocks) // So that the route changes within a record.
		w.logs.Require(generation)
		w.must(w.attachment().SetSafekeepers(mainID, routeAt(generation)))
		w.must(w.attachment().SetSafekeepers(mainID, routeAt(generation-1)))
	}
	w.check(w.holder, mainID)
	w.crash(w.holder, func() {})
	w.check(w.holder, mainID)
	w.wantError(w.attachment().SetSafekeepers(childID, routeAt(2)), schemas.CodeNotFound, "no timeline")
	w.wantError(w.attachment().SetSafekeepers(mainID, schemas.SafekeeperRoute{Generation: 99}), schemas.CodeInvalid, "names no safekeeper")
}

func TestIngestAsksForItsRouteWhenItsSafekeepersRefuseIt(t *testing.T) {
	w := quietWorld(t)
	w.controller.With(func(k *fake.Catalog) { k.Safekeepers = routeAt(3) })
	w.logs.Require(3)
	w.write(mainID, 100, 0, toyBlocks)
	w.check(w.holder, mainID)
}

func TestPrunedWALMakesAnIdleNodeTryToCommit(t *testing.T) {
	w := quietWorld(t)
	pruned := make(chan struct{})
	w.holder.env.Follow = func(ctx context.Context, _ safekeeper.FollowConfig, _ func(schemas.LSN, []byte) error) error {
		select {
		case <-pruned:
		case <-ctx.Done():
		}
		return schemas.Errorf(schemas.CodeStale, "that WAL has been pruned")
	}
	w.restart(w.wipe)
	w.awaitAcknowledged()
	w.controller.Move(2)
	close(pruned)
	w.awaitAcknowledged()
}
