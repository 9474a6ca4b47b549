package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	temporal "go.temporal.io/sdk/client"

	"github.com/pgvarve/varve/schemas"
)

func TestScenarioRollingRestart(t *testing.T) {
	c := shopWith(t, noFailover)
	for _, name := range []string{"b", "c"} {
		c.do("tenant", "create", name)
	}
	c.inTurn(restartByWorkflow, restartByAnsible, drainOutlivesItsController, scheduleRebalances)
}

func (c *cluster) pageservers() []schemas.Pageserver {
	return get[[]schemas.Pageserver](c, "pageserver", "list")
}

func (c *cluster) pidsOf(role schemas.Role) map[schemas.NodeID]int {
	pids := map[schemas.NodeID]int{}
	for _, p := range c.status().Processes {
		if p.Role == role {
			pids[p.ID] = p.PID
		}
	}
	return pids
}

// requireRestartOf requires that restart gives every node of the role a new process.
func (c *cluster) requireRestartOf(role schemas.Role, restart func()) {
	c.t.Helper()
	before := c.pidsOf(role)
	restart()
	for id, pid := range c.pidsOf(role) {
		if pid == 0 || pid == before[id] {
			c.t.Errorf("%s %d was process %d, and is process %d", role, id, before[id], pid)
		}
	}
}

// restartsUnnoticed requires that no query fails, and that each pageserver ends with one of the three tenants.
func restartsUnnoticed(c *cluster, restart func()) {
	c.t.Helper()
	m := putUnderLoad(c)
	ballot := c.partition().Ballot
	c.requireRestartOf(schemas.RolePageserver, restart)
	for _, node := range c.pageservers() {
		equal(c.t, fmt.Sprint("pageserver ", node.ID), fmt.Sprint(node.Policy, " ", node.Attached, " ", node.Secondary), "Active 1 1")
	}
	if c.partition().Ballot == ballot {
		c.t.Error("the tenant did not leave its pageserver for the restart")
	}
	m.requireServingFrom(c.partition().Node)
}

func (c *cluster) rollingRestart(role schemas.Role) {
	c.t.Helper()
	report := get[struct{ Result schemas.RestartReport }](c, string(role), "rolling-restart").Result
	equal(c.t, "warnings", strings.Join(report.Warnings, "; "), "")
	equal(c.t, "restarted", fmt.Sprint(report.Restarted), fmt.Sprint(slices.Sorted(maps.Keys(c.pidsOf(role)))))
}

func restartByWorkflow(_ *testing.T, c *cluster) {
	c.refuses(2, "cannot be the drain timeout", "pageserver", "rolling-restart", "--drain-timeout", "soon")
	c.refuses(1, "there is no pageserver 9", "pageserver", "rolling-restart", "--nodes", "1,9")
	c.refuses(2, "give Active, Pause or PauseForRestart", "pageserver", "policy", "1", "Draining")
	restartsUnnoticed(c, func() {
		c.rollingRestart(schemas.RolePageserver)
		c.requireRestartOf(schemas.RoleSafekeeper, func() { c.rollingRestart(schemas.RoleSafekeeper) })
	})
}

func restartByAnsible(t *testing.T, c *cluster) {
	hosts := map[string]any{}
	for _, node := range c.pageservers() {
		hosts[fmt.Sprint("pageserver-", node.ID)] = map[string]any{"varve_node_id": node.ID}
	}
	inventory, err := json.Marshal(map[string]any{"varve_pageserver": map[string]any{"hosts": hosts, "vars": map[string]any{
		"ansible_connection": "local", "ansible_python_interpreter": "{{ ansible_playbook_python }}",
		"varve_api": []string{c.status().API}, "varve_token": c.settings().Token, "varve_poll_seconds": 1,
		"varve_restart_command": `"$VARVE_PROGRAM" local kill pageserver {{ varve_node_id }} && "$VARVE_PROGRAM" local start pageserver {{ varve_node_id }}`,
	}}})
	must(t, err)
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "inventory.json"), inventory, 0o600))
	play := exec.CommandContext(t.Context(), "ansible-playbook", "-v", "-i", filepath.Join(dir, "inventory.json"), "../deploy/ansible/rolling-restart.yml")
	play.Env = append(os.Environ(), "VARVE_DIR="+c.Dir, "VARVE_PROGRAM="+filepath.Join(c.Bin, "varve"),
		"ANSIBLE_HOME="+dir, "ANSIBLE_REMOTE_TMP="+dir, "ANSIBLE_PIPELINING=1", "LC_ALL=C.UTF-8")
	restartsUnnoticed(c, func() {
		out, err := play.CombinedOutput()
		for _, unwanted := range []string{"is not drained", "is not filled", "...ignoring", string(c.settings().Token)} {
			if err != nil || strings.Contains(string(out), unwanted) {
				t.Fatalf("ansible-playbook: %v\n%s", err, out)
			}
		}
	})
}

// nodeRoute makes a request of a route under /v1/control/node/, and requires its status.
func (c *cluster) nodeRoute(method string, node schemas.NodeID, verb string, want int) (started schemas.Started) {
	c.t.Helper()
	settings := c.settings()
	request, err := http.NewRequestWithContext(c.t.Context(), method, fmt.Sprint(settings.API(), "/v1/control/node/", node, "/", verb), nil)
	must(c.t, err)
	request.Header.Set("Authorization", "Bearer "+string(settings.Token))
	response, err := http.DefaultClient.Do(request)
	must(c.t, err)
	defer response.Body.Close()
	equal(c.t, method+" "+verb, response.StatusCode, want)
	if want == http.StatusAccepted {
		must(c.t, json.NewDecoder(response.Body).Decode(&started))
	}
	return started
}

// With the worker down, a drain stays where the REST call has left it.
func drainOutlivesItsController(t *testing.T, c *cluster) {
	policy := func() schemas.Policy { return c.pageservers()[0].Policy }
	restartController := func() { c.kill(schemas.RoleController, 1); c.start(schemas.RoleController, 1) }
	c.kill(schemas.RoleWorker, 1)

	terminated := c.nodeRoute(http.MethodPut, 1, "drain", http.StatusAccepted)
	must(t, c.temporal().TerminateWorkflow(t.Context(), string(terminated.ID), "", "as from the UI"))
	eventually(t, "the controller has reset the policy", func() bool { return policy() == schemas.PolicyActive })

	cancelled := c.nodeRoute(http.MethodPut, 1, "drain", http.StatusAccepted)
	c.nodeRoute(http.MethodDelete, 1, "drain", http.StatusOK)
	drain := c.nodeRoute(http.MethodPut, 1, "drain", http.StatusAccepted)
	restartController()
	equal(t, "policy", policy(), schemas.PolicyDraining)
	c.start(schemas.RoleWorker, 1)
	c.do("op", "wait", string(drain.ID))
	eventually(t, "the other is cancelled", func() bool { return c.operation(cancelled.ID).Status == schemas.StatusCancelled })

	restartController()
	equal(t, "policy", policy(), schemas.PolicyPauseForRestart)
	equal(t, "attached", c.pageservers()[0].Attached, 0)
	c.requireGauge(`varve_controller_drain_partitions{node="1",state="moved"} 1`)
	c.refuses(1, "whose policy is PauseForRestart", "pageserver", "fill", "1")
	c.do("pageserver", "policy", "1", "Active")
	equal(t, "moved by the fill", get[struct{ Result schemas.MoveReport }](c, "pageserver", "fill", "1").Result.Moved, 1)
	c.requireGauge(`varve_controller_fill_partitions{node="1",state="moved"} 1`)
}

func (c *cluster) requireGauge(line string) {
	c.t.Helper()
	api := c.status().API
	eventually(c.t, "the controller exports "+line, func() bool { return strings.Contains(scrape(c.t, api), line+"\n") })
}

func scheduleRebalances(t *testing.T, c *cluster) {
	equal(t, "moved by the drain", get[struct{ Result schemas.MoveReport }](c, "pageserver", "drain", "2").Result.Moved, 1)
	c.nodeRoute(http.MethodDelete, 2, "drain", http.StatusOK)
	run(t, string(c.settings().CatalogURL()), `UPDATE claims SET released_at = released_at - interval '2 hours'`)
	must(t, c.temporal().ScheduleClient().GetHandle(t.Context(), "rebalance").Trigger(t.Context(), temporal.ScheduleTriggerOptions{}))
	eventually(t, "the emptied pageserver has a tenant again", func() bool { return c.pageservers()[1].Attached == 1 })
}
