package controller

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

const (
	safekeepers = "/control/v1/safekeepers"
	slashed     = shop + "/timeline/feature/x"
)

// No worker runs here, so an operation that is started changes nothing.
func TestSafekeeperRoutes(t *testing.T) {
	t.Parallel()
	cluster := fixture.NewCluster(t, pgtest.Start(t, "fsync=off"))
	cluster.AddTenant("shop")
	cluster.AddBranch("shop", "feature/x", 1, 2, 3)
	cluster.AddSafekeeper()
	c := startController(t, cluster.URL, startTemporal(t))
	c.await("GET /readyz", http.StatusOK)
	c.await("GET "+shop, http.StatusOK)

	migrationsAreScheduled(c, cluster)
	badMigrationsAreRefused(c)
	jointChangeIsShownAndAborted(c, cluster)
	scrubRemovesOnlyProvenGarbage(c, cluster)
	safekeepersAreManaged(c, cluster)
}

func migrationsAreScheduled(c running, cluster *fixture.Cluster) {
	c.expect(`PUT `+slashed+`/safekeeper_migrate {"desired_set": [4, 1, 2]}`, 202, `"desired_set":[1,2,4]`)
	c.expect(`PUT `+slashed+`/safekeeper_migrate {"desired_set": [1, 2, 3]}`, 202, `"id":"change-membership-`)
	c.expect(`PUT `+shop+`/safekeeper_migrate {"desired_set": [2, 4]}`, 202, `"desired_set":[2,4]},{"tenant_id"`)
	c.expect(`PUT `+safekeepers+`/migrate {"src_sk": 1, "dst_sk": 2}`, 202, `"requests":[],"staying":2`)
	started, err := c.MigrateSafekeeper(c.t.Context(), schemas.MigrateSafekeeperInput{From: 1, To: 4, Limit: new(1)})
	if err != nil || started.ID == "" || len(started.Requests) != 1 || fmt.Sprint(started.Requests[0].DesiredSet) != "[2 3 4]" {
		c.t.Errorf("scheduled %+v (%v)", started, err)
	}
	c.expect(`POST `+shop+`/timeline {"name": "new"}`, 202,
		fmt.Sprintf(`"safekeepers_generation":1,"safekeepers":[{"node_id":1,"host":%q},{"node_id":2,`, cluster.Safekeepers[1].Data))
}

func badMigrationsAreRefused(c running) {
	for _, path := range []string{slashed, shop} {
		c.expect(`PUT `+path+`/safekeeper_migrate {"desired_set": []}`, 400, "is empty")
		c.expect(`PUT `+path+`/safekeeper_migrate {"desired_set": [1, 4, 4]}`, 400, "named twice")
		c.expect(`PUT `+path+`/safekeeper_migrate {"desired_set": [1, 2, 4000000000]}`, 400, "")
		c.expect(`PUT `+path+`/safekeeper_migrate {"desired_set": [1, 2, 9]}`, 404, "safekeepers: 1, 2, 3, 4")
	}
	c.expect(`PUT `+slashed+`/safekeeper_migrate_abort`, 409, "no change")
	c.expect(`PUT `+slashed+`/safekeeper_move`, 400, "no route")
	c.expect(`PUT `+safekeepers+`/migrate {"src_sk": 1, "dst_sk": 1}`, 400, "to itself")
	c.expect(`PUT `+safekeepers+`/migrate {"src_sk": 1, "limit": 0}`, 400, "limit from 1")
	c.expect(`PUT `+safekeepers+`/migrate {"src_sk": 9}`, 404, "no safekeeper 9")
	c.expect(`POST `+shop+`/timeline {"name": "new", "safekeepers": [1, 9]}`, 404, "no safekeeper 9")
}

func jointChangeIsShownAndAborted(c running, cluster *fixture.Cluster) {
	driver := cluster.BeginChange("shop", "feature/x", 1, 2, 4)
	c.expect(`GET `+slashed+`/?brief=true`, 200, `"new_sk_set":[1,2,4],"cplane_notified_generation":0,"pending_migration":{"id":"`+string(driver.Operation))
	c.expect(`PUT `+slashed+`/safekeeper_migrate {"desired_set": [1, 2, 4]}`, 202, string(driver.Operation))
	c.expect(`PUT `+slashed+`/safekeeper_migrate {"desired_set": [1, 3, 4]}`, 409, string(driver.Operation))
	c.expect(`PUT `+slashed+`/safekeeper_migrate_abort`, 200, `"generation":3,"sk_set":[1,2,3]}`)
	c.expect(`PUT `+slashed+`/safekeeper_migrate_abort`, 409, "no change")

	fixture.Exec(c.t, cluster.URL, `DELETE FROM membership_changes; UPDATE timelines SET generation = 4, new_sk_set = '{4}' WHERE name = 'feature/x'`)
	c.expect(`PUT `+slashed+`/safekeeper_migrate {"desired_set": [1, 3, 4]}`, 409, "in the middle of a change")
	c.expect(`PUT `+slashed+`/safekeeper_migrate_abort`, 200, `"generation":5,"sk_set":[1,2,3]}`)
	fixture.Exec(c.t, cluster.URL, `DELETE FROM pending_safekeeper_ops`)
}

func scrubRemovesOnlyProvenGarbage(c running, cluster *fixture.Cluster) {
	ctx, node := c.t.Context(), cluster.Safekeepers[4]
	add := func(name string, set ...schemas.NodeID) catalog.Claim {
		claim, err := cluster.ClaimNewBranch(ctx, fixture.Holder(schemas.WorkflowCreateBranch), "shop", name, "main", set...)
		must(c.t, err)
		if name != "creating" {
			must(c.t, cluster.Publish(ctx, claim.ID, set))
		}
		return claim
	}
	copyOf := func(ref schemas.TimelineRef, generation schemas.Generation) safekeeper.Report {
		return safekeeper.Report{Timeline: ref, Status: safekeeper.Status{Configuration: schemas.Configuration{Generation: generation}}}
	}
	moved, pulled := add("moved", 1, 2, 3).TimelineRef(), add("pulled", 1, 2, 3).TimelineRef()
	deleted := schemas.TimelineRef{Tenant: moved.Tenant, Timeline: schemas.NewTimelineID()}
	_, err := cluster.ClaimChange(ctx, catalog.Driver{Holder: fixture.Holder(schemas.WorkflowChangeMembership)},
		schemas.ChangeMembershipInput{Tenant: "shop", Branch: "pulled", Safekeepers: []schemas.NodeID{4}})
	must(c.t, err)
	node.Answer("GET /v1/timelines", safekeeper.Listing{Timelines: []safekeeper.Report{
		copyOf(add("member", 2, 3, 4).TimelineRef(), 1), copyOf(moved, 1), copyOf(deleted, 7),
		copyOf(pulled, 1), copyOf(add("creating", 1, 2, 3).TimelineRef(), 1), copyOf(add("ahead", 1, 2, 3).TimelineRef(), 2),
		copyOf(schemas.TimelineRef{Tenant: schemas.NewTenantID(), Timeline: schemas.NewTimelineID()}, 1),
	}})
	for _, dryRun := range []bool{true, false} {
		var want []string
		if !dryRun {
			want = []string{moved.Timeline.String() + `/exclude {"generation":1,"sk_set":[1,2,3]}`, deleted.Timeline.String() + "?generation=8"}
		}
		scrub, err := c.ScrubSafekeeper(ctx, 4, dryRun)
		told := slices.DeleteFunc(node.Told(), func(line string) bool { return !strings.Contains(line, "/timelines/") })
		if err != nil || scrub.Checked != 7 || len(scrub.Removed) != 2 || len(scrub.Kept) != 4 || !slices.EqualFunc(told, want, strings.Contains) {
			c.t.Errorf("the scrub gave %+v (%v), and told the node %q", scrub, err, told)
		}
	}
}

func safekeepersAreManaged(c running, cluster *fixture.Cluster) {
	fifth := fmt.Sprintf(`POST %s {"id": 5, "api": %q, "data": "127.0.0.1:1"`, safekeepers, cluster.Safekeepers[4].API)
	c.expect(fifth+`}`, 200, `"status":"active"`)
	c.expect(fifth+`, "availability_zone": "b"}`, 200, `"availability_zone":"b"`)
	c.expect(`POST `+safekeepers+` {"id": 6, "api": "nowhere", "data": "x"}`, 400, "http://HOST:PORT")
	c.expect(`PUT `+safekeepers+`/5/status {"status": "gone"}`, 400, "active, offline or decommissioned")
	c.expect(`PUT `+safekeepers+`/5/status {"status": "offline"}`, 200, `"status":"offline","availability":"offline"`)
	c.expect(`PUT `+shop+`/timeline/main/safekeeper_migrate {"desired_set": [1, 2, 5]}`, 409, "set offline")
	c.expect(`PUT `+safekeepers+`/5/scrub`, 409, "offline")
	c.expect(`PUT `+safekeepers+`/5/status {"status": "decomissioned"}`, 200, `"policy":"Decommissioned"`) //nolint:misspell // Accepted too.
	c.expect(`PUT `+safekeepers+`/5/status {"status": "active"}`, 409, "has been decommissioned")
	c.expect(fifth+`}`, 409, "has been decommissioned")

	// One that holds timelines is not retired by a word, and can be taken back.
	c.expect(`PUT `+safekeepers+`/1/status {"status": "decommissioned"}`, 200, `"policy":"Decommissioning"`)
	c.expect(`POST `+safekeepers+`/2/decommission`, 409, "only 2 would remain")
	c.expect(`PUT `+safekeepers+`/1/status {"status": "active"}`, 200, `"policy":"Active"`)
	c.expect(`POST `+safekeepers+`/2/decommission`, 202, "decommission-safekeeper-")
}
