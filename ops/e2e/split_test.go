package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

func TestScenarioSplit(t *testing.T) {
	shopWith(t, noFailover).inTurn(tenantDoublesThriceUnderLoad, splitIsControlled, splitStoresLittleMore, tenantSplitsBySize)
}

// fill adds rows that do not compress, some 100 bytes each.
func fill(t *testing.T, url, table string, rows int) {
	run(t, url, fmt.Sprintf("CREATE TABLE %s AS SELECT g AS id, sha512(g::text::bytea) AS body FROM generate_series(1, %d) g", table, rows))
}

// fillSeveral makes tables enough for every partition of eight to have some.
func fillSeveral(t *testing.T, url string, rows int) {
	for i := range severalTables {
		fill(t, url, fmt.Sprint("part_", i), rows/severalTables)
	}
}

const severalTables = 24

func digestOfSeveral(t *testing.T, url string) string {
	var tables []string
	for i := range severalTables {
		tables = append(tables, fmt.Sprint("TABLE part_", i))
	}
	return ask[string](t, url, "SELECT count(*) || ' ' || sum(hashtext(id || body::text)) FROM ("+strings.Join(tables, " UNION ALL ")+") rows")
}

func (c *cluster) startSplit(tenant string, count int, flags ...string) string {
	c.t.Helper()
	return string(get[schemas.Started](c, append([]string{"split", tenant, "--partitions", fmt.Sprint(count), "--no-wait"}, flags...)...).ID)
}

// partitionsOf asks no pageserver.
func (c *cluster) partitionsOf(tenant string) []schemas.Partition {
	c.t.Helper()
	for _, listed := range get[[]schemas.Tenant](c, "tenant", "list") {
		if listed.Name == tenant {
			return listed.Partitions
		}
	}
	c.t.Fatalf("there is no tenant %s", tenant)
	return nil
}

func (c *cluster) requireSplitInto(tenant string, count int) {
	c.t.Helper()
	partitions := c.partitionsOf(tenant)
	equal(c.t, "partitions", len(partitions), count)
	for _, p := range partitions {
		equal(c.t, fmt.Sprint("whether partition ", p.Index, " is registered"), p.Ballot > 0, true)
	}
}

// holdSplitsAt keeps a split in the catalog transaction that takes a child to the phase. Start the
// split, call arrive to wait until it is there, and then release.
func (c *cluster) holdSplitsAt(phase schemas.SplitPhase) (arrive, release func()) {
	url := string(c.settings().CatalogURL())
	run(c.t, url, `CREATE OR REPLACE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$
		BEGIN PERFORM pg_advisory_xact_lock_shared(7, 7); RETURN NEW; END $$`,
		fmt.Sprintf(`CREATE OR REPLACE TRIGGER held BEFORE UPDATE ON split_children FOR EACH ROW WHEN (NEW.phase = '%s') EXECUTE FUNCTION hold()`, phase))
	lock := connect(c.t, url)
	do := func(statement string) {
		_, err := lock.Exec(c.t.Context(), statement)
		must(c.t, err)
	}
	do("SELECT pg_advisory_lock(7, 7)")
	arrive = func() {
		eventually(c.t, fmt.Sprint("a child is about to be ", phase), func() (waits bool) {
			must(c.t, lock.QueryRow(c.t.Context(), "SELECT EXISTS (SELECT FROM pg_locks WHERE (classid, objid) = (7, 7) AND NOT granted)").Scan(&waits))
			return waits
		})
	}
	return arrive, func() { do("SELECT pg_advisory_unlock(7, 7)") }
}

// pausedSplit starts a split, and pauses it once its children have caught up.
func (c *cluster) pausedSplit(tenant string, count int, flags ...string) string {
	c.t.Helper()
	arrive, release := c.holdSplitsAt(schemas.SplitCaughtUp)
	id := c.startSplit(tenant, count, flags...)
	arrive()
	c.do("op", "pause", id, "--no-wait")
	release()
	equal(c.t, "status", get[schemas.Operation](c, "op", "pause", id).Status, schemas.StatusPaused)
	return id
}

func (c *cluster) resumeToEnd(id string) {
	c.t.Helper()
	c.do("op", "resume", id)
	c.do("op", "wait", id)
}

// servedByEach requires that each pageserver with a partition of shop answers cold reads.
func (m moving) servedByEach() {
	m.t.Helper()
	served := func(node schemas.NodeID) string {
		return pagesMetric.FindString(scrape(m.t, m.process(schemas.RolePageserver, node).API))
	}
	before := map[schemas.NodeID]string{}
	for _, p := range m.partitionsOf("shop") {
		before[p.Node] = served(p.Node)
	}
	m.reads.advance()
	for node := range before {
		eventually(m.t, fmt.Sprint("pageserver ", node, " serves pages"), func() bool { return served(node) != before[node] || !m.hasFUSE() })
	}
}

// endUndisturbed ends the load, which must have noticed nothing, and checks main after a restart.
func (m moving) endUndisturbed() {
	m.t.Helper()
	m.writes.advance()
	m.reads.requireUndisturbed()
	m.writes.requireUndisturbed()
	m.writes.verify(m.cluster, "shop/main")
}

func tenantDoublesThriceUnderLoad(t *testing.T, c *cluster) {
	url := c.endpoint("shop/main").URL
	fillSeveral(t, url, 24000)
	old, oldLSN := digestOfSeveral(t, url), ask[string](t, url, "SELECT pg_current_wal_lsn()::text")
	c.do("branch", "create", "shop/before")
	for i := range severalTables {
		run(t, url, fmt.Sprintf("UPDATE part_%d SET body = sha512(body) WHERE id %% 7 = 0", i))
	}
	now := digestOfSeveral(t, url)
	m := putUnderLoad(c)

	equal(t, "the report", reportOf[schemas.SplitReport](c, "split", "shop", "--partitions", "2"), schemas.SplitReport{From: 1, To: 2, Moved: 1})
	m.servedByEach()

	// In the middle of a split, a branch is made, and the parents give up layers that their children share.
	id := c.pausedSplit("shop", 4)
	c.do("branch", "create", "shop/middle")
	c.do("tenant", "compact", "shop")
	c.do("vacuum", "shop")
	c.resumeToEnd(id)
	m.servedByEach()

	c.do("split", "shop", "--partitions", "8")
	c.requireSplitInto("shop", 8)
	shares := map[schemas.NodeID]int{}
	for _, p := range c.partitionsOf("shop") {
		shares[p.Node]++
	}
	equal(t, fmt.Sprint("whether the partitions are spread: ", shares), min(shares[1], shares[2], shares[3]) >= 2 && max(shares[1], shares[2], shares[3]) <= 3, true)
	m.servedByEach()
	m.endUndisturbed()

	c.do("tenant", "compact", "shop")
	c.do("vacuum", "shop")
	c.do("scrub", "shop")
	c.do("endpoint", "stop", "shop/main")
	c.do("branch", "create", "shop/past", "--at", oldLSN)
	for branch, want := range map[string]string{"before": old, "past": old, "middle": now, "main": now} {
		equal(t, "the tables of "+branch, digestOfSeveral(t, c.endpoint("shop/"+branch).URL), want)
		c.do("endpoint", "stop", "shop/"+branch)
	}
}

func splitIsControlled(t *testing.T, c *cluster) {
	c.do("tenant", "create", "ctl")
	fillSeveral(t, c.endpoint("ctl/main").URL, 2400)
	digest, others := digestOfSeveral(t, c.endpoint("ctl/main").URL), fmt.Sprint(c.partitionsOf("shop"))
	c.refuses(1, "so ask for 2", "split", "ctl", "--partitions", "4")
	c.refuses(1, "so ask for 2", "split", "ctl", "--partitions", "0")
	c.refuses(2, "partitions", "split", "ctl")
	equal(t, "the report on the present count", reportOf[schemas.SplitReport](c, "split", "ctl", "--partitions", "1"), schemas.SplitReport{From: 1, To: 1})

	id := c.pausedSplit("ctl", 2)
	equal(t, "phases", fmt.Sprint(c.operation(schemas.OperationID(id)).Partitions), "[{0 1 caught_up 1 }]")
	equal(t, "whether op show gives the phase", strings.Contains(c.Try("op", "show", id).Stdout, "caught_up"), true)
	shown := get[schemas.Tenant](c, "tenant", "show", "ctl")
	equal(t, "the child's ballot, and the warning", fmt.Sprint(shown.Partitions[1].Ballot, shown.Warning), "-1")
	c.refuses(1, id, "split", "ctl", "--partitions", "2")
	equal(t, "the tables, for a new client", digestOfSeveral(t, c.restart("ctl/main")), digest)
	equal(t, "status", get[schemas.Operation](c, "op", "cancel", id).Status, schemas.StatusCancelled)
	c.requireSplitInto("ctl", 1)
	c.refuses(1, "whose status is cancelled", "op", "pause", id)

	id = c.pausedSplit("ctl", 2)
	must(t, c.temporal().TerminateWorkflow(t.Context(), id, "", "as from the UI"))
	eventually(t, "the controller has settled it", func() bool { return c.claims() == 0 })
	c.requireSplitInto("ctl", 1)
	equal(t, "the other tenant", fmt.Sprint(c.partitionsOf("shop")), others)

	// A move holds the parent, so the split waits for it.
	secondary := c.partitionsOf("ctl")[0].Secondaries[0]
	thaw := c.freeze(c.process(schemas.RolePageserver, secondary).PID)
	move := get[schemas.Started](c, "relocate", "ctl", "--to", fmt.Sprint(secondary), "--no-wait").ID
	c.awaitStep(move, "warms up")
	c.refuses(1, "Relocate has no point at which it can safely wait", "op", "pause", string(move))
	arrive, release := c.holdSplitsAt(schemas.SplitActive)
	id = c.startSplit("ctl", 2, "--no-spread")
	eventually(t, "it says what it waits for", func() bool { return strings.Contains(c.operation(schemas.OperationID(id)).Waiting, string(move)) })
	thaw()
	arrive()
	c.refuses(1, "a child is registered", "op", "cancel", id)
	release()
	c.do("op", "wait", id)
	halves := c.partitionsOf("ctl")
	equal(t, "the child's node and ballot", fmt.Sprint(halves[1].Node, halves[1].Ballot), fmt.Sprint(secondary, halves[0].Ballot+1))
	equal(t, "the tables", digestOfSeveral(t, c.restart("ctl/main")), digest)
	c.do("endpoint", "stop", "ctl/main")
}

func splitStoresLittleMore(t *testing.T, c *cluster) {
	store, err := objectstore.Open(t.Context(), c.settings().StoreLocation())
	must(t, err)
	tenant := get[schemas.Tenant](c, "tenant", "create", "quiet")
	fillSeveral(t, c.endpoint("quiet/main").URL, 120000)
	digest := digestOfSeveral(t, c.endpoint("quiet/main").URL)
	c.do("endpoint", "stop", "quiet/main")
	tidy := func() (bytes int64) {
		c.do("tenant", "compact", "quiet")
		c.do("vacuum", "quiet")
		equal(t, "orphans", reportOf[schemas.ScrubReport](c, "scrub", "quiet").Orphans.Count, 0)
		for object, err := range store.List(t.Context(), fmt.Sprintf("tenants/%s/", tenant.ID)) {
			must(t, err)
			bytes += object.Size
		}
		return bytes
	}
	before := tidy()
	for _, count := range []string{"2", "4", "8"} {
		c.do("split", "quiet", "--partitions", count, "--no-spread")
		if count == "4" {
			continue // The next children inherit from two generations.
		}
		after := tidy()
		t.Logf("%d bytes in one partition, %d in %s", before, after, count)
		equal(t, "whether it stores at most 1.2 times as much", after <= before*12/10, true)
	}
	equal(t, "the tables", digestOfSeveral(t, c.endpoint("quiet/main").URL), digest)
	c.do("endpoint", "stop", "quiet/main")
}

func tenantSplitsBySize(t *testing.T, c *cluster) {
	empty := *get[schemas.Tenant](c, "tenant", "create", "grows").LogicalSize
	c.refuses(1, "too small", "tenant", "set", "grows", "split_threshold=100")
	c.do("tenant", "set", "grows", fmt.Sprint("split_threshold=", empty+2<<20))
	fill(t, c.endpoint("grows/main").URL, "big", 50000)
	eventually(t, "it has split", func() bool { return len(c.partitionsOf("grows")) == 2 && c.claims() == 0 })

	// By the time that the controller has split another tenant, it has looked at this one again.
	c.do("tenant", "set", "ctl", fmt.Sprint("split_threshold=", empty*2/5))
	eventually(t, "the other has split", func() bool { return len(c.partitionsOf("ctl")) == 4 && c.claims() == 0 })
	c.requireSplitInto("grows", 2)
	c.requireSplitInto("quiet", 8)
	equal(t, "rows", ask[int](t, c.restart("grows/main"), "SELECT count(*) FROM big"), 50000)
}
