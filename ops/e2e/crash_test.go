package e2e

import (
	"os"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

func TestCommitsSurviveOneCrashAtATime(t *testing.T) {
	shop(t).inTurn(commitsSurviveTheAgentAndItsPostgreSQL, commitsSurviveABackendCrash, commitsSurviveEachSafekeeperInTurn, commitsWaitForAQuorumAndThenGoOn)
}

func commitsSurviveTheAgentAndItsPostgreSQL(t *testing.T, c *cluster) {
	endpoint := c.endpoint("shop/main")
	writes := startLedger(t, endpoint.URL)

	agent := c.process(schemas.RoleCompute, 1).PID
	c.freeze(agent) // So that it sees nothing of PostgreSQL's death.
	signal(t, endpoint.PID, syscall.SIGKILL)
	signal(t, agent, syscall.SIGKILL)
	writes.advance() // Nobody asks: the agent is restarted, and starts the endpoint at the same URL.

	// Killed alone, the agent leaves a mount and a postmaster behind.
	c.freeze(c.endpoint("shop/main").PID)
	c.kill(schemas.RoleCompute, 1)
	c.start(schemas.RoleCompute, 1)
	writes.resume(c, "shop/main")
	writes.verify(c, "shop/main")
}

func commitsSurviveABackendCrash(t *testing.T, c *cluster) {
	before := c.endpoint("shop/main")
	writes := startLedger(t, before.URL)
	signal(t, ask[int](t, before.URL, "SELECT min(pid) FROM pg_stat_activity WHERE query LIKE 'INSERT%'"), syscall.SIGKILL)
	eventually(t, "PostgreSQL has started afresh", func() bool {
		now := get[[]schemas.Endpoint](c, "endpoint", "list")[0]
		return now.State == schemas.EndpointRunning && now.PID != before.PID
	})
	writes.advance()
	writes.verify(c, "shop/main")
}

func commitsSurviveEachSafekeeperInTurn(t *testing.T, c *cluster) {
	writes := startLedger(t, c.endpoint("shop/main").URL)
	members := get[schemas.Branch](c, "branch", "show", "shop/main").Safekeepers
	equal(t, "members", len(members), 3)
	for _, id := range members {
		c.kill(schemas.RoleSafekeeper, id)
		writes.advance() // From the second round on, this needs a member that has caught up.
		c.start(schemas.RoleSafekeeper, id)
	}
	writes.requireUndisturbed()
	writes.verify(c, "shop/main")
}

func commitsWaitForAQuorumAndThenGoOn(t *testing.T, c *cluster) {
	url := c.endpoint("shop/main").URL
	writes := startLedger(t, url)
	members := get[schemas.Branch](c, "branch", "show", "shop/main").Safekeepers
	c.kill(schemas.RoleSafekeeper, members[0])
	c.kill(schemas.RoleSafekeeper, members[1])

	eventually(t, "every writer waits", func() bool { return waitingCommits(t, url) == 3 })
	const confirmed = "SELECT flush_lsn::text FROM pg_stat_replication"
	stalled, at := writes.done.Load(), ask[string](t, url, confirmed)
	// The third member gets the WAL, and a restart of it forces a round of messages; neither may release a commit.
	c.kill(schemas.RoleSafekeeper, members[2])
	c.start(schemas.RoleSafekeeper, members[2])
	equal(t, "waiting commits", waitingCommits(t, url), 3)
	equal(t, "confirmed position", ask[string](t, url, confirmed), at)
	equal(t, "commits with no quorum", writes.done.Load(), stalled)

	c.start(schemas.RoleSafekeeper, members[0])
	writes.advance()
	writes.requireUndisturbed()
	writes.verify(c, "shop/main")
}

func TestScenarioColdReadsSurviveCrashes(t *testing.T) {
	shopWith(t, noFailover).inTurn(commitsAndReadsSurviveThePageserver, endpointNeedsNoControlPlane)
}

func commitsAndReadsSurviveThePageserver(t *testing.T, c *cluster) {
	url := coldEndpoint(c)
	writes, reads := startLedger(t, url), startColdReads(t, url)
	node := c.partition().Node
	c.kill(schemas.RolePageserver, node)
	c.start(schemas.RolePageserver, node)
	requireColdReads(c, reads, node)
	writes.advance()
	reads.requireUndisturbed()
	writes.requireUndisturbed()
	writes.verify(c, "shop/main")
}

func endpointNeedsNoControlPlane(t *testing.T, c *cluster) {
	url := coldEndpoint(c)
	node := c.partition().Node
	controlPlane := []schemas.Role{schemas.RoleCatalog, schemas.RoleTemporal, schemas.RoleController, schemas.RoleWorker}
	for _, role := range controlPlane {
		c.kill(role, 1)
	}

	writes, reads := startLedger(t, url), startColdReads(t, url)
	run(t, url, "CREATE TABLE bulk AS SELECT generate_series(1, 500000)") // Several flushes, none of which can commit.
	requireColdReads(c, reads, node)
	writes.advance()
	reads.requireUndisturbed()
	writes.requireUndisturbed()

	for _, role := range controlPlane {
		c.start(role, 1)
	}
	writes.verify(c, "shop/main")
	c.do("branch", "create", "shop/after")
	equal(t, "rows", ask[int](t, c.endpoint("shop/after").URL, "SELECT count(*) FROM bulk"), 500000)
}

func TestCommitsSurviveEverythingAtOnce(t *testing.T) {
	c := shop(t)
	endpoint := c.endpoint("shop/main")
	writes := startLedger(t, endpoint.URL)
	status := c.status()
	pids := []int{status.Supervisor, endpoint.PID}
	for _, process := range status.Processes {
		pids = append(pids, process.PID)
	}
	for _, pid := range pids {
		c.freeze(pid)
	}
	for _, pid := range pids {
		_ = syscall.Kill(pid, syscall.SIGKILL) // A child may have gone with its parent.
	}
	killed := c.down
	eventually(t, "the supervisor is gone", func() bool { return c.Try("status").Status != 0 })

	c.up()
	writes.resume(c, "shop/main")
	writes.verify(c, "shop/main")
	c.stop()
	must(t, killed())
}

func TestScenarioCommitsSurviveTheLossOfEveryCache(t *testing.T) {
	c := shop(t)
	url := c.endpoint("shop/main").URL
	tool(t, "pgbench", "--initialize", "--scale=2", url)
	c.do("branch", "create", "shop/child")
	writes := startLedger(t, url)

	var caches []local.ProcessStatus
	for _, process := range c.status().Processes {
		if process.Role == schemas.RolePageserver || process.Role == schemas.RoleCompute {
			c.kill(process.Role, process.ID) // With no chance to upload what it holds.
			caches = append(caches, process)
		}
	}
	c.stop()
	for _, process := range caches {
		must(t, os.RemoveAll(process.Dir))
	}

	c.up()
	writes.resume(c, "shop/main")
	writes.verify(c, "shop/main")
	equal(t, "the child's accounts", ask[int](t, c.endpoint("shop/child").URL, "SELECT count(*) FROM pgbench_accounts"), 200000)
}
