package e2e

import (
	"encoding/xml"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const visits = "SELECT coalesce(string_agg(n::text, ' ' ORDER BY n), '') FROM visits"

// visit commits a row, and returns a later time as PostgreSQL prints it.
func visit(t *testing.T, url string, n int) string {
	run(t, url, "CREATE TABLE IF NOT EXISTS visits (n int)", fmt.Sprintf("INSERT INTO visits VALUES (%d)", n))
	return ask[string](t, url, "SELECT clock_timestamp()::text")
}

func startOf(u schemas.Usage) string {
	return fmt.Sprintf("history starts at %s, %s", u.OldestLSN, schemas.FormatTime(u.OldestTime))
}

// TestScenarioHistory gives each case a tenant of its own, in one cluster.
func TestScenarioHistory(t *testing.T) {
	c := newCluster(t)
	c.Env = append(c.Env, noFailover)
	c.up()
	for _, test := range []struct {
		name string
		run  func(*testing.T, *cluster, string)
	}{
		{"BranchesAndExportsAtATime", branchesAndExportsAtATime},
		{"ResetKeepsNameURLAndOldHead", resetKeepsNameURLAndOldHead},
		{"SettingsBoundTheHistory", settingsBoundTheHistory},
	} {
		t.Run(test.name, func(t *testing.T) {
			inner := &cluster{CLI: c.CLI, t: t}
			inner.do("tenant", "create", "shop")
			defer inner.do("tenant", "delete", "shop")
			test.run(t, inner, inner.endpoint("shop/main").URL)
		})
	}
}

func branchesAndExportsAtATime(t *testing.T, c *cluster, main string) {
	first := visit(t, main, 1)
	open, err := connect(t, main).Begin(t.Context())
	must(t, err)
	_, err = open.Exec(t.Context(), "INSERT INTO visits VALUES (3)") // It commits after the second time.
	must(t, err)
	second := visit(t, main, 2)
	must(t, open.Commit(t.Context()))

	c.Env = append(slices.Clone(c.Env), "TZ=Asia/Kolkata")
	wall := ask[string](t, main, "SELECT ($1::text::timestamptz AT TIME ZONE 'Asia/Kolkata')::text", second)
	dev := get[schemas.Branch](c, "branch", "create", "shop/feature/dev", "--at", wall)
	equal(t, "the instant used", dev.StartTime.Equal(ask[time.Time](t, main, "SELECT $1::text::timestamptz", second)), true)
	equal(t, "the branch at a local time", ask[string](t, c.endpoint("shop/feature/dev").URL, visits), "1 2")

	early := get[schemas.Branch](c, "branch", "create", "shop/early", "--from", "feature/dev", "--at", first)
	equal(t, "the parent of a branch from before dev's start", early.Parent, "main")
	equal(t, "its rows", ask[string](t, c.endpoint("shop/early").URL, visits), "1")
	byLSN := get[schemas.Branch](c, "branch", "create", "shop/lsn", "--from", "feature/dev", "--at", (early.StartLSN + 1).String())
	equal(t, "the same point by its LSN", byLSN.Parent+byLSN.StartLSN.String(), "main"+early.StartLSN.String())
	exported := get[schemas.Export](c, "export", "shop/feature/dev", "--to", filepath.Join(t.TempDir(), "data"), "--at", first)
	equal(t, "the export's LSN", exported.LSN, early.StartLSN)

	oldest := get[schemas.Branch](c, "branch", "show", "shop/feature/dev")
	for at, words := range map[string]string{
		"2999-01-01 10:00": "in the future",
		"03/04/2026":       "ambiguous",
		"last week":        "not an LSN, a time or an age",
		"10 days":          "Using the time",
		"2 days ago":       startOf(oldest.Usage),
	} {
		c.refuses(1, words, "branch", "create", "shop/bad", "--from", "feature/dev", "--at", at)
	}
	c.refuses(2, "--at is empty", "branch", "create", "shop/bad", "--at", "")
	equal(t, "branches", len(get[[]schemas.Branch](c, "branch", "list", "shop")), 4)
}

func resetKeepsNameURLAndOldHead(t *testing.T, c *cluster, main string) {
	before := visit(t, main, 1)
	c.do("branch", "create", "shop/dev")
	visit(t, main, 2)
	old := get[schemas.Branch](c, "branch", "show", "shop/main")
	for words, flags := range map[string]string{"--at or --from": "", "history starts at": "--at 1d", "already exists": "--at 1s --keep-as dev", "no branch": "--from x"} {
		c.refuses(1, words, strings.Fields("branch reset shop/main "+flags)...)
	}
	equal(t, "the branch after failed resets", ask[string](t, main, visits), "1 2")

	reset := get[schemas.Branch](c, "branch", "reset", "shop/main", "--at", before)
	equal(t, "its URL", reset.URL, old.URL)
	visit(t, main, 3)
	equal(t, "the branch", ask[string](t, main, visits), "1 3")
	equal(t, "the old head's id", get[schemas.Branch](c, "branch", "show", "shop/"+reset.OldHead).ID, old.ID)
	equal(t, "the old head", ask[string](t, c.endpoint("shop/"+reset.OldHead).URL, visits), "1 2")
	c.refuses(1, "children (main, dev): main was reset to it", "branch", "delete", "shop/"+reset.OldHead)
	c.refuses(1, "first branch", "branch", "delete", "shop/main")

	dev := get[schemas.Branch](c, "branch", "reset", "shop/dev", "--keep-as", "stale")
	equal(t, "a branch that had no endpoint, by its URL", ask[string](t, dev.URL, visits), "1 3")
	c.do("branch", "delete", "shop/stale")
	equal(t, "dev, from main's new head", ask[string](t, c.endpoint("shop/dev").URL, visits), "1 3")
}

func settingsBoundTheHistory(t *testing.T, c *cluster, main string) {
	empty := get[schemas.Tenant](c, "tenant", "show", "shop")
	equal(t, "the default settings", fmt.Sprint(empty.Settings), "map[checkpoint_distance:0 gc_horizon:64MiB pitr:7d split_threshold:off suspend_after:5m]")
	c.refuses(1, "checkpoint_distance, gc_horizon, pitr", "tenant", "set", "shop", "pitr=0", "ptir=1d")
	c.refuses(1, "a unit", "tenant", "set", "shop", "pitr=7")
	c.refuses(2, "KEY=VALUE", "tenant", "set", "shop", "pitr=7", "days")
	kept, lost := visit(t, main, 1), visit(t, main, 2)
	run(t, main, "CREATE TABLE filler AS SELECT repeat('x', 1000) FROM generate_series(1, 4000)")
	grown := *get[schemas.Branch](c, "branch", "show", "shop/main").LogicalSize - *empty.LogicalSize
	equal(t, "the logical size grew by the table", grown >= ask[int64](t, main, "SELECT pg_relation_size('filler')"), true)

	equal(t, "the oldest LSN within pitr", get[schemas.Tenant](c, "tenant", "compact", "shop").OldestLSN, empty.OldestLSN)
	c.do("branch", "create", "shop/kept", "--at", kept)
	c.do("tenant", "set", "shop", "pitr=0", "gc_horizon=0")
	written, err := schemas.ParseLSN(ask[string](t, main, "SELECT pg_current_wal_flush_lsn()::text"))
	must(t, err)
	var tenant schemas.Tenant
	eventually(t, "the running endpoint's lease lets the history go", func() bool {
		tenant = get[schemas.Tenant](c, "tenant", "compact", "shop")
		return tenant.OldestLSN >= written
	})
	c.refuses(1, startOf(tenant.Usage), "branch", "create", "shop/lost", "--at", lost)
	c.do("branch", "create", "shop/oldest", "--at", schemas.FormatTime(tenant.OldestTime))
	equal(t, "a branch point below the cutoff", ask[string](t, c.endpoint("shop/kept").URL, visits), "1")
	amcheck(t, main) // It fetches pages, though the endpoint started below the cutoff.

	layers := get[schemas.LayerMap](c, "debug", "layers", "shop/main").Layers
	var drawing struct {
		Tooltips []string `xml:"g>rect>title"`
	}
	must(t, xml.Unmarshal([]byte(c.Try("debug", "layers", "shop/main").Stdout), &drawing))
	equal(t, "layers are listed and drawn", len(layers) > 0 && len(drawing.Tooltips) > 0, true)
	collectedTimeIsNotTakenFromAnAncestor(t, c)
	hungPageserverHidesOnlySizes(t, c)
}

// The idle parent still has its head, and has no commit after the time. That head must
// not pass for the answer.
func collectedTimeIsNotTakenFromAnAncestor(t *testing.T, c *cluster) {
	c.do("branch", "create", "shop/child", "--from", "oldest")
	child := c.endpoint("shop/child").URL
	lost := visit(t, child, 3)
	visit(t, child, 4)
	eventually(t, "the child's history is collected", func() bool {
		c.do("tenant", "compact", "shop")
		return get[schemas.Branch](c, "branch", "show", "shop/child").OldestTime.After(ask[time.Time](t, child, "SELECT $1::text::timestamptz", lost))
	})
	c.refuses(1, "history starts at", "branch", "create", "shop/lost", "--from", "child", "--at", lost)
}

func hungPageserverHidesOnlySizes(t *testing.T, c *cluster) {
	defer c.freeze(c.process(schemas.RolePageserver, c.partition().Node).PID)()
	tenant, branch := get[schemas.Tenant](c, "tenant", "show", "shop"), get[schemas.Branch](c, "branch", "show", "shop/main")
	if tenant.Usage != (schemas.Usage{}) || branch.Usage != (schemas.Usage{}) || tenant.Warning == "" || branch.Warning == "" || branch.LSN == 0 {
		t.Errorf("got %+v and %+v, want no sizes, a warning and the head", tenant, branch)
	}
}
