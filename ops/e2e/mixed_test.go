//go:build soak

package e2e

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/sqlgen"
)

// Each feature has its own test. This one has them meet: random SQL on a tree of branches
// that keep no history, on small budgets, between compactions, moves and crashes.
func TestBranchesSurviveOperationsInAnyOrder(t *testing.T) {
	for _, seed := range sqlgen.Seeds(t) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { mixOperations(t, seed) })
	}
}

func mixOperations(t *testing.T, seed uint64) {
	c := newCluster(t)
	c.Env = append(c.Env, "VARVE_DISK_BUDGET=32MB", "VARVE_CACHE_BUDGET=2MB", "VARVE_MEMORY_BUDGET=64MB")
	c.up()
	c.do("tenant", "create", "shop")
	c.do("tenant", "set", "shop", "pitr=0", "gc_horizon=0", "checkpoint_distance=1MB")
	random := rand.New(rand.NewPCG(seed, 0))
	branches, want := []scenario{{cluster: c, branch: "shop/main", url: c.endpoint("shop/main").URL}}, map[string]string{}

	operations := []func(s *scenario){
		(*scenario).crash,
		(*scenario).stopAndStart,
		func(*scenario) { c.do("relocate", "shop", "--to", fmt.Sprint(c.otherPageserver())) },
		func(*scenario) {
			node := c.partition().Node
			c.kill(schemas.RolePageserver, node)
			c.start(schemas.RolePageserver, node)
		},
		func(s *scenario) {
			child := s.fork(fmt.Sprint(len(branches)))
			branches, want[child.branch] = append(branches, child), want[s.branch]
		},
	}
	for round, pick := range append([]int{len(operations) - 1}, random.Perm(len(operations))...) {
		s := &branches[random.IntN(len(branches))]
		sqlgen.Run(t, s.url, seed+uint64(round)<<32, 15)
		want[s.branch] = dumpAll(t, s.url)
		if random.IntN(2) == 0 {
			c.do("tenant", "compact", "shop")
		}
		operations[pick](s)
	}

	c.do("tenant", "compact", "shop")
	for _, s := range branches {
		s.stopAndStart()
		requireDump(t, "of "+s.branch, s.url, want[s.branch])
		sqlgen.CheckIndexes(t, s.url)
		amcheck(t, s.url)
	}
}
