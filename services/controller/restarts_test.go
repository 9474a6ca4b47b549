package controller

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// No worker runs here, so a drain or a fill stays in progress.
func TestDrainAndFillRoutes(t *testing.T) {
	t.Parallel()
	cluster, temporal := fixture.NewCluster(t, pgtest.Start(t, "fsync=off")), startTemporal(t)
	c, other := startController(t, cluster.URL, temporal), startController(t, cluster.URL, temporal)
	c.await("GET /readyz", http.StatusOK)
	other.await("GET /readyz", http.StatusOK)
	for _, nodes := range []string{"/v1/control/node/", "/control/v1/node/"} {
		routesFollowTheStateMachine(c, cluster, nodes)
	}
	oneOfManyDrainsIsAccepted(c, other)

	c.expect(`POST /control/v1/rolling-restart {"role": "compute"}`, 400, "give pageserver or safekeeper")
	c.expect(`POST /control/v1/rolling-restart {"command": "true"}`, 400, "command")
	c.expect(`POST /control/v1/rolling-restart {"nodes": [9]}`, 404, "no pageserver 9")
	for _, verb := range []string{"rolling-restart", "rebalance"} {
		c.expect("POST /control/v1/"+verb, 202, `"id":"`+verb)
		other.expect("POST /control/v1/"+verb, 409, "is busy with")
	}
}

func routesFollowTheStateMachine(c running, cluster *fixture.Cluster, nodes string) {
	ask := func(method, route string, status int, part string) {
		c.t.Helper()
		c.expect(method+" "+nodes+route, status, part)
	}
	is := func(policy string) string { return `"policy":"` + policy + `"` }
	set := func(node, policy string) { c.t.Helper(); ask("PUT", node+"/policy {"+is(policy)+"}", 200, is(policy)) }
	for verb, policy := range map[string]string{"drain": "Draining", "fill": "Filling"} {
		ask("PUT", "9/"+verb, 404, "no pageserver 9")
		ask("DELETE", "9/"+verb, 404, "no pageserver 9")
		ask("PUT", "one/"+verb, 400, "")
		ask("DELETE", "1/"+verb, 412, "has no "+verb)

		ask("PUT", "1/"+verb, 202, `"id":"`+verb)
		ask("GET", "1", 200, is(policy))
		ask("PUT", "1/drain", 409, "is busy with")
		ask("PUT", "1/fill", 409, "is busy with")
		ask("DELETE", map[string]string{"drain": "1/fill", "fill": "1/drain"}[verb], 412, policy)
		ask("DELETE", "1/"+verb, 200, is("Active"))

		ask("PUT", "1/"+verb, 202, "")
		_, err := c.Register(c.t.Context(), schemas.RolePageserver, cluster.Pageservers[1].Node)
		must(c.t, err)
		ask("GET", "1", 200, is("Active"))

		ask("PUT", "1/"+verb, 202, "")
		set("1", "PauseForRestart")
		ask("PUT", "1/"+verb, 412, "whose policy is PauseForRestart")
		set("1", "Active")

		fixture.Exec(c.t, cluster.URL, `UPDATE nodes SET status = 'offline', availability = 'offline' WHERE role = 'pageserver' AND id = 1`)
		ask("PUT", "1/"+verb, 503, "is offline")
		fixture.Exec(c.t, cluster.URL, `UPDATE nodes SET status = 'active', availability = 'active' WHERE role = 'pageserver' AND id = 1`)
	}
	set("1", "Pause")
	ask("PUT", "1/fill", 412, "whose policy is Pause")
	ask("PUT", "2/drain", 412, "no other is online") // It is the only node that takes partitions.
	ask("PUT", "1/drain", 202, "")
	set("1", "Active")
	ask("PUT", "1/policy {"+is("Paused")+"}", 400, "give Active, Pause or PauseForRestart")
	ask("PUT", "9/policy {"+is("Pause")+"}", 404, "no pageserver 9")
}

// Neither of two pageservers may be drained to the other while that drains too.
func oneOfManyDrainsIsAccepted(controllers ...running) {
	statuses := make([]int, 8)
	var asking sync.WaitGroup
	for i := range statuses {
		asking.Go(func() { statuses[i], _, _ = controllers[i%2].curl(fmt.Sprintf("PUT /v1/control/node/%d/drain", 1+i/4)) })
	}
	asking.Wait()
	if slices.Sort(statuses); fmt.Sprint(statuses) != "[202 409 409 409 412 412 412 412]" {
		controllers[0].t.Errorf("the answers are %v", statuses)
	}
}
