//go:build soak

package e2e

import (
	"slices"
	"testing"
)

func TestSoakSafekeepersChangeWithTheWorkerKilledAtEachStep(t *testing.T) {
	m := members{cluster: shop(t)}
	m.writes = startLedger(t, m.endpoint("shop/main").URL)
	end := m.killWorkerAtEachStep()
	m.do("migrate", "shop/main", "--safekeepers", "1,2,4")
	if steps := end(); !slices.Contains(steps, "ChangeMembership/StoreFinal") || !slices.Contains(steps, "ChangeMembership/Tidy") {
		t.Fatalf("the worker was killed only at %v", steps)
	}
	m.requireSet("[1 2 4]")
	m.writes.requireUndisturbed()
	m.writes.verify(m.cluster, "shop/main")
}
