package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

// dump stands for all of a pgbench database.
func dump(t *testing.T, url string) string {
	return unstableLines.ReplaceAllString(tool(t, "pg_dump", "--exclude-table=pgbench_accounts", url), "") +
		ask[string](t, url, "SELECT md5(string_agg(a::text, '' ORDER BY aid)) FROM pgbench_accounts a")
}

func TestScenarioBranchHoldsItsParentAsOfTheBranchPoint(t *testing.T) {
	c := shop(t)
	main := c.endpoint("shop/main").URL
	tool(t, "pgbench", "--initialize", "--scale=2", "--foreign-keys", main)
	tool(t, "pgbench", "--client=4", "--transactions=200", main) // Its foreign keys make multixacts.
	run(t, main,
		"CREATE TABLE notes (id serial PRIMARY KEY, body text)",
		"INSERT INTO notes (body) SELECT repeat(md5(i::text), i) FROM generate_series(1, 400) i",
		"CREATE INDEX ON notes (md5(body))", "ALTER TABLE notes ADD COLUMN seen bool DEFAULT false",
		"DELETE FROM notes WHERE id > 100", "VACUUM", "VACUUM FULL pg_class",
		"CREATE TABLE dropped AS SELECT 1", "DROP TABLE dropped", "TRUNCATE pgbench_history")
	earlier, earlierLSN := dump(t, main), ask[string](t, main, "SELECT pg_current_wal_lsn()::text")
	tool(t, "pgbench", "--no-vacuum", "--transactions=100", main)
	atHead := dump(t, main)

	c.do("branch", "create", "shop/feature/JIRA-12_fix")
	c.do("branch", "create", "shop/earlier", "--at", strings.ToLower(earlierLSN))
	child := c.endpoint("shop/feature/JIRA-12_fix").URL
	tool(t, "pgbench", "--no-vacuum", "--transactions=100", main)
	run(t, main, "INSERT INTO notes (body) VALUES ('from main')", "VACUUM pgbench_accounts")
	laterMain := dump(t, main)
	if dump(t, child) != atHead || dump(t, c.endpoint("shop/earlier").URL) != earlier {
		t.Fatal("a branch differs from its parent at the branch point")
	}

	run(t, child, "INSERT INTO notes (body) VALUES ('from the child')", "UPDATE pgbench_accounts SET abalance = -1 WHERE aid % 7 = 0")
	laterChild := dump(t, child)
	c.do("branch", "create", "shop/grandchild", "--from", "feature/JIRA-12_fix")
	for branch, want := range map[string]string{"main": laterMain, "feature/JIRA-12_fix": laterChild, "grandchild": laterChild, "earlier": earlier} {
		url := c.restart("shop/" + branch)
		if dump(t, url) != want {
			t.Errorf("%s differs after a restart", branch)
		}
		amcheck(t, url)
	}
}

func TestBranches(t *testing.T) {
	shop(t).inTurn(branchesAreListedShownAndDeleted, endpointStartsWhereverTheLogEnds)
}

func branchesAreListedShownAndDeleted(t *testing.T, c *cluster) {
	stored := func() int64 { return diskUsage(t, c.status().Store) }
	before := stored()
	created := get[schemas.Branch](c, "branch", "create", "shop/a")
	c.do("branch", "create", "shop/a/b", "--from=a")
	c.do("branch", "create", "shop/c")
	if grown := stored() - before; grown > 64<<10 {
		t.Errorf("three branches stored %d bytes", grown)
	}
	equal(t, "head of a new branch", created.LSN, get[schemas.Branch](c, "branch", "show", "shop/main").LSN)
	if tree := c.Try("branch", "list", "shop").Stdout; !regexp.MustCompile(`(?s)\nmain .*\n├─ a .*\n│  └─ a/b .*\n└─ c `).MatchString(tree) {
		t.Errorf("got\n%s", tree)
	}

	equal(t, "psql", c.Try("psql", "shop/a/b", "--", "-XAtc", "SELECT 6 * 7").Stdout, "42\n")
	const started = "SELECT pg_postmaster_start_time()::text"
	equal(t, "the server behind its URL", ask[string](t, c.stableURL("shop/a/b"), started), ask[string](t, c.endpoint("shop/a/b").URL, started))
	c.refuses(1, "a/b", "branch", "delete", "shop/a")
	c.do("branch", "delete", "shop/a/b")
	c.do("branch", "delete", "shop/a")
	equal(t, "branches", len(get[[]schemas.Branch](c, "branch", "list", "shop")), 2)
	equal(t, "endpoints", len(get[[]schemas.Endpoint](c, "endpoint", "list")), 0)
	if again := get[schemas.Branch](c, "branch", "create", "shop/a"); again.ID == created.ID {
		t.Error("a name used again gave the old timeline")
	}

	c.endpoint("shop/c")
	c.do("tenant", "delete", "shop")
	c.requireEmpty()
	c.do("tenant", "create", "shop")
	equal(t, "branches", len(get[[]schemas.Branch](c, "branch", "list", "shop")), 1)
}

func TestBranchAtTheHeadHoldsTheLastCommit(t *testing.T) {
	c := shopWith(t, noFailover)
	url := c.endpoint("shop/main").URL
	run(t, url, "CREATE TABLE t (n int)", "INSERT INTO t VALUES (0)")
	last := func(branch string) int { return ask[int](t, c.endpoint(branch).URL, "SELECT max(n) FROM t") }

	// The pageserver lags.
	thaw := c.freeze(c.process(schemas.RolePageserver, c.partition().Node).PID)
	run(t, url, "INSERT INTO t VALUES (1)")
	op := get[schemas.Started](c, "branch", "create", "shop/lagging", "--no-wait")
	eventually(t, "the workflow has its branch point", func() bool { return len(c.operation(op.ID).Steps) > 1 })
	thaw()
	c.do("op", "wait", string(op.ID))
	equal(t, "with a lagging pageserver", last("shop/lagging"), 1)

	// The endpoint dies before any safekeeper can store its last commit position.
	members := get[schemas.Branch](c, "branch", "show", "shop/main").Safekeepers
	node := c.partition().Node
	c.kill(schemas.RolePageserver, node)
	run(t, url, "INSERT INTO t VALUES (2)")
	c.kill(schemas.RoleCompute, 1)
	for _, id := range members {
		c.kill(schemas.RoleSafekeeper, id)
	}
	c.forgetEndpoints()
	for _, id := range members[1:] {
		c.start(schemas.RoleSafekeeper, id)
	}
	c.start(schemas.RolePageserver, node)
	c.start(schemas.RoleCompute, 1)
	equal(t, "endpoints", len(get[[]schemas.Endpoint](c, "endpoint", "list")), 0)
	c.do("branch", "create", "shop/killed")
	equal(t, "with no endpoint", last("shop/killed"), 2)
}

// forgetEndpoints keeps a restarted agent from starting them again.
func (c *cluster) forgetEndpoints() {
	run(c.t, string(c.settings().CatalogURL()), "UPDATE endpoints SET running = false")
}

func endpointStartsWhereverTheLogEnds(t *testing.T, c *cluster) {
	url := c.endpoint("shop/main").URL
	run(t, url, "CREATE TABLE t (n int)", "INSERT INTO t VALUES (1)")
	inside := ask[string](t, url, "SELECT (pg_logical_emit_message(false, 'x', repeat('x', 40000)) - 20000)::text")
	run(t, url, "SELECT pg_switch_wal()")
	switched := ask[string](t, url, "SELECT pg_current_wal_lsn()::text")
	run(t, url, "INSERT INTO t VALUES (2)")
	for i, at := range []string{inside, switched} {
		branch := fmt.Sprint("shop/at", i)
		c.do("branch", "create", branch, "--at", at)
		run(t, c.endpoint(branch).URL, "INSERT INTO t VALUES (10)")
		equal(t, "sum at "+at, ask[int](t, c.restart(branch), "SELECT sum(n) FROM t"), 11)
	}
}
