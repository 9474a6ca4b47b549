package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

// healthTimeout is a little more than the controller allows itself.
const healthTimeout = 3 * time.Second

type localStatus struct {
	local.Status
	schemas.Health
}

type remoteStatus struct {
	API       string                `json:"api"`
	Processes []local.ProcessStatus `json:"processes"` // Empty: only a local cluster has a supervisor.
	schemas.Health
}

func (a *app) status() *cobra.Command {
	const use, short = "status", "Show the cluster's health at a glance: nodes, lag and running operations"
	cmd, here := a.remote(use, short, a.showRemoteStatus), a.onCluster(use, short, a.showLocalStatus)
	there := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if a.api == "" {
			return here.RunE(cmd, args)
		}
		return there(cmd, args)
	}
	cmd.Long = short + ".\n\nIngest lag is committed WAL that a pageserver has not read yet. Upload lag is WAL that it has\n" +
		"read, and that is not in the object store yet. The exit status is 0 also if there are problems."
	return cmd
}

func (a *app) showRemoteStatus(ctx context.Context, api *controller.Client, _ []string) error {
	ctx, cancel := context.WithTimeout(ctx, 5*healthTimeout)
	defer cancel()
	health, err := api.Health(ctx)
	if err != nil {
		return err
	}
	return a.print(remoteStatus{a.api, []local.ProcessStatus{}, health}, func(t table) {
		t.row("API", a.api)
		drawHealth(t, health, nil)
	})
}

// showLocalStatus needs only the supervisor, so it also describes a cluster whose controller is down.
func (a *app) showLocalStatus(ctx context.Context, cluster local.Cluster, _ []string) error {
	var (
		asking sync.WaitGroup
		health schemas.Health
	)
	brief, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	asking.Go(func() {
		var err error
		if health, err = controller.New(cluster.API(), cluster.Token).Health(brief); err != nil {
			health = schemas.Health{Nodes: []schemas.NodeHealth{}, Operations: []schemas.Operation{},
				Problems: []string{"lag and operations are not known, for the controller does not answer: " + err.Error()}}
		}
	})
	status, err := cluster.Status(ctx)
	if err != nil {
		return err
	}
	asking.Wait()
	health.Problems = withProcesses(health.Problems, status)
	return a.print(localStatus{status, health}, func(t table) {
		drawAddresses(t, status)
		drawHealth(t, health, status.Processes)
	})
}

// withProcesses adds what the supervisor knows to the controller's problems.
func withProcesses(problems []string, status local.Status) []string {
	for _, p := range status.Processes {
		name := fmt.Sprint(p.Role, " ", p.ID)
		about := func(problem string) bool { return strings.HasPrefix(problem, name+":") }
		switch {
		case p.State == local.Killed:
			problems = append(slices.DeleteFunc(problems, about), fmt.Sprintf("%s: it was killed, and `varve local start %[1]s` starts it", name))
		case p.State == local.NotReady && !slices.ContainsFunc(problems, about):
			problems = append(problems, fmt.Sprintf("%s: it is not ready: see `varve logs %[1]s`", name))
		}
	}
	return problems
}

func drawHealth(t table, health schemas.Health, processes []local.ProcessStatus) {
	if len(health.Problems) == 0 {
		t.row("Health", "ok")
	}
	for _, problem := range health.Problems {
		t.row("Problem", oneLine(problem))
	}
	t.row()
	drawNodes(t, health.Nodes, processes)
	if len(health.Operations) > 0 {
		t.row()
		t.row("OPERATION", "STATUS", "FOR", "SUMMARY", "PROGRESS")
	}
	for _, op := range health.Operations {
		t.row(oneLine(string(op.ID)), op.Status, took(op), summaryOf(op), progressText(op.Progress))
	}
}

// drawNodes has a row for each process, and then for each node that runs elsewhere.
func drawNodes(t table, nodes []schemas.NodeHealth, processes []local.ProcessStatus) {
	size := func(bytes *int64) string {
		if bytes == nil {
			return ""
		}
		return schemas.RoughSize(*bytes)
	}
	row := func(n schemas.NodeHealth, state, pid string) {
		t.row(n.Role, n.ID, state, pid, n.Policy, n.Holds, size(n.IngestLag), size(n.UploadLag))
	}
	t.row("ROLE", "ID", "STATE", "PID", "POLICY", "HOLDS", "INGEST LAG", "UPLOAD LAG")
	nodes = slices.Clone(nodes)
	for _, p := range processes {
		node, pid := schemas.NodeHealth{Role: p.Role, ID: p.ID}, ""
		if i := slices.IndexFunc(nodes, func(n schemas.NodeHealth) bool { return n.Role == p.Role && n.ID == p.ID }); i >= 0 {
			node = nodes[i]
			nodes = slices.Delete(nodes, i, i+1)
		}
		if p.PID != 0 {
			pid = fmt.Sprint(p.PID)
		}
		row(node, string(p.State), cmp.Or(pid, "-"))
	}
	for _, node := range nodes {
		row(node, string(node.Availability), "-")
	}
}
