package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestScenarioCompactionWithNoHistoryKeepsEveryBranchSound(t *testing.T) {
	const (
		sum      = "SELECT sum(abalance) FROM pgbench_accounts"
		balanced = "SELECT (" + sum + ") = (SELECT sum(delta) FROM pgbench_history)"
	)
	c := shop(t)
	c.do("tenant", "set", "shop", "pitr=0", "gc_horizon=0", "checkpoint_distance=1MB")
	url := c.endpoint("shop/main").URL
	tool(t, "pgbench", "--initialize", "--quiet", url)
	tool(t, "pgbench", "--no-vacuum", "--transactions=200", url)
	c.do("branch", "create", "shop/early")
	early := ask[int](t, url, sum)

	// This endpoint has fetched few pages, and the cutoff passes the LSN that it started at.
	url = c.restart("shop/main")
	run(t, url, "CREATE TABLE noise AS SELECT md5(g::text) || md5((-g)::text) FROM generate_series(1, 100000) g")
	old := ask[string](t, url, "SELECT pg_current_wal_lsn()::text")
	c.do("tenant", "compact", "shop")
	tool(t, "pgbench", "--no-vacuum", "--transactions=200", url)
	before := *get[schemas.Tenant](c, "tenant", "show", "shop").StoredSize

	run(t, url, "DROP TABLE noise")
	c.do("endpoint", "stop", "shop/main")
	c.do("tenant", "compact", "shop")
	if after := *get[schemas.Tenant](c, "tenant", "show", "shop").StoredSize; after > before-4<<20 {
		t.Errorf("dropping 6 MB of noise took the stored size from %d to %d bytes", before, after)
	}
	if err := c.Do("branch", "create", "shop/late", "--at", old); err == nil || !strings.Contains(err.Error(), "history starts at") {
		t.Errorf("a branch below the cutoff gave: %v", err)
	}

	// Another pageserver has only what was committed.
	c.do("relocate", "shop", "--to", fmt.Sprint(c.otherPageserver()))
	for _, branch := range []string{"shop/main", "shop/early"} {
		url = c.endpoint(branch).URL
		equal(t, branch+" is balanced", ask[bool](t, url, balanced), true)
		amcheck(t, url)
	}
	equal(t, "the sum on the branch", ask[int](t, url, sum), early)
}
