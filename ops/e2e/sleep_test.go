package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
)

func TestScenarioSleepAndWake(t *testing.T) {
	c := shop(t)
	c.inTurn(clientsWorkThroughTheStableURL, onlyAWokenIdleEndpointSleeps)
	stable := c.stableURL("shop/ci/pr-1")
	before := get[schemas.Branch](c, "branch", "create", "shop/brief", "--ttl", "1h")
	c.stop()
	c.up()
	equal(t, "the URL after a restart", c.stableURL("shop/ci/pr-1"), stable)
	c.ageBranches("1 hour")
	eventually(t, "the branch has expired, across a restart", func() bool { return !c.hasBranch("brief") })
	c.requireRefusal(before.URL, "does not exist, or has expired")
	c.inTurn(theURLOutlastsRestartsAndAReset, anExpiredBranchWaitsForItsChildren)
}

func (c *cluster) stableURL(branch string) string {
	return get[schemas.Branch](c, "branch", "show", branch).URL
}

func (c *cluster) isAwake(branch string) bool {
	return slices.ContainsFunc(get[[]schemas.Endpoint](c, "endpoint", "list"), func(e schemas.Endpoint) bool { return e.Branch == branch })
}

func (c *cluster) hasBranch(name string) bool {
	return slices.ContainsFunc(get[[]schemas.Branch](c, "branch", "list", "shop"), func(b schemas.Branch) bool { return b.Name == name })
}

// ageBranches brings every deadline nearer, as the passing of time would.
func (c *cluster) ageBranches(by string) {
	run(c.t, string(c.settings().CatalogURL()), "UPDATE timelines SET expires_at = expires_at - interval '"+by+"'")
}

func (c *cluster) requireRefusal(url, words string) {
	c.t.Helper()
	if _, err := pgx.Connect(c.t.Context(), url); err == nil || !strings.Contains(err.Error(), words) {
		c.t.Fatalf("got %v, want %q", err, words)
	}
}

func clientsWorkThroughTheStableURL(t *testing.T, c *cluster) {
	url := get[schemas.Branch](c, "branch", "create", "shop/ci/pr-1").URL
	equal(t, "the URL that show gives", c.stableURL("shop/ci/pr-1"), url)
	equal(t, "awake before a connection", c.isAwake("ci/pr-1"), false)
	verified := url + "&sslmode=verify-full&sslrootcert=" + filepath.Join(c.process(schemas.RoleCompute, 1).Dir, "gateway.crt")
	tool(t, "pgbench", "--initialize", "--quiet", verified)
	tool(t, "pgbench", "--client=4", "--transactions=5", "--protocol=prepared", verified)
	equal(t, "the history, by psql", tool(t, "psql", "-XAtc", "COPY (SELECT count(*) FROM pgbench_history) TO STDOUT", verified), "20\n")
	c.requireRefusal(strings.Replace(url, "@", "x@", 1), "password authentication failed")

	install, err := pgproc.Find(nil, 15)
	must(t, err)
	psql := exec.CommandContext(t.Context(), install.Program("psql"), "-Xc", "SELECT pg_sleep(600)", verified)
	var said strings.Builder
	psql.Stderr = &said
	must(t, psql.Start())
	sleepers := func() int {
		return ask[int](t, url, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
	}
	eventually(t, "psql's query runs", func() bool { return sleepers() == 1 })
	signal(t, psql.Process.Pid, syscall.SIGINT)
	eventually(t, "it is cancelled", func() bool { return sleepers() == 0 })
	if psql.Wait() == nil || !strings.Contains(said.String(), "canceling statement due to user request") {
		t.Fatalf("psql said %q", said.String())
	}
}

func onlyAWokenIdleEndpointSleeps(t *testing.T, c *cluster) {
	c.endpoint("shop/main")
	equal(t, "a started endpoint, by its stable URL", ask[int](t, c.stableURL("shop/main"), "SELECT 1"), 1)
	held := connect(t, get[schemas.Branch](c, "branch", "create", "shop/held").URL)
	url := c.stableURL("shop/ci/pr-1")
	for range 2 { // The second sleep shows that the other two have had the time for theirs.
		equal(t, "the history", c.Try("psql", "shop/ci/pr-1", "--", "-XAtc", "SELECT count(*) FROM pgbench_history").Stdout, "20\n")
		c.do("tenant", "set", "shop", "suspend_after=1s")
		eventually(t, "the idle endpoint sleeps", func() bool { return !c.isAwake("ci/pr-1") })
	}
	equal(t, "the started endpoint is awake", c.isAwake("main"), true)
	must(t, held.Ping(t.Context()))
	homes, err := os.ReadDir(filepath.Join(c.process(schemas.RoleCompute, 1).Dir, "endpoints"))
	must(t, err)
	equal(t, "the folders of endpoints", len(homes), 2)

	c.do("tenant", "set", "shop", "suspend_after=1ms")
	for i := range 8 { // Each connection races with a sleep.
		equal(t, "the rows", ask[int](t, url, "WITH added AS (INSERT INTO pgbench_history DEFAULT VALUES) SELECT count(*) FROM pgbench_history"), 20+i)
		if i%2 == 0 {
			eventually(t, "the door shuts", func() bool { return !c.isAwake("ci/pr-1") })
		}
	}
	c.do("tenant", "set", "shop", "suspend_after=default")
}

func theURLOutlastsRestartsAndAReset(t *testing.T, c *cluster) {
	url := c.stableURL("shop/ci/pr-1")
	equal(t, "the rows after a restart", ask[int](t, url, "SELECT count(*) FROM pgbench_history"), 28)
	c.kill(schemas.RoleController, 1)
	equal(t, "a new connection with no controller", ask[int](t, url, "SELECT 1"), 1)
	c.start(schemas.RoleController, 1)
	c.kill(schemas.RoleCompute, 1)
	c.start(schemas.RoleCompute, 1)
	equal(t, "the rows after the agent's crash", ask[int](t, url, "SELECT count(*) FROM pgbench_history"), 28)

	reset := get[schemas.Branch](c, "branch", "reset", "shop/ci/pr-1")
	equal(t, "the URL after a reset", reset.URL, url)
	equal(t, "the table is gone", ask[bool](t, url, "SELECT to_regclass('pgbench_history') IS NULL"), true)
	equal(t, "the old head", ask[int](t, c.stableURL("shop/"+reset.OldHead), "SELECT count(*) FROM pgbench_history"), 28)
}

func anExpiredBranchWaitsForItsChildren(t *testing.T, c *cluster) {
	c.refuses(1, "a unit", "branch", "create", "shop/bad", "--ttl", "2")
	c.refuses(1, "from 1s", "branch", "create", "shop/bad", "--ttl", "0")
	made := get[schemas.Branch](c, "branch", "create", "shop/job", "--ttl", "2 hours")
	equal(t, "the ttl", made.ExpiresAt.Sub(made.CreatedAt), 2*time.Hour)
	c.do("branch", "create", "shop/kept", "--from", "job")
	equal(t, "the deadline after a reset", get[schemas.Branch](c, "branch", "reset", "shop/job", "--keep-as", "before").ExpiresAt, made.ExpiresAt)

	c.ageBranches("2 hours")
	eventually(t, "the branch without children has gone", func() bool { return !c.hasBranch("job") })
	equal(t, "the one with a child", get[schemas.Branch](c, "branch", "show", "shop/before").Warning, "it has expired, and is deleted as soon as it has no children")
	c.do("branch", "delete", "shop/kept")
	eventually(t, "it has gone too", func() bool { return !c.hasBranch("before") })
	equal(t, "a branch with no ttl stays", c.hasBranch("held"), true)
}
