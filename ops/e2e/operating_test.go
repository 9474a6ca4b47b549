package e2e

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.temporal.io/api/workflowservice/v1"
	temporal "go.temporal.io/sdk/client"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/ops/internal/promql"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/labels"
)

func TestScenarioOperating(t *testing.T) {
	c := newCluster(t)
	c.up()
	exercise(c)
	c.inTurn(operationsAreFoundByTheirLabels, everyMetricOfTheDashboardAndTheAlertsIsServed, doctorPassesARunningCluster,
		workerRegistersTheAttributesOfItsNamespace, statusShowsLagUntilItIsMadeUp, logsAreFollowed, statusOutlivesTheControlPlane)
}

// found waits for Temporal's index, which trails its workflows.
func (c *cluster) found(filter string, want ...schemas.WorkflowName) (operations []schemas.Operation) {
	c.t.Helper()
	eventually(c.t, fmt.Sprint("op list ", filter, " gives ", want), func() bool {
		operations = get[[]schemas.Operation](c, append([]string{"op", "list"}, strings.Fields(filter)...)...)
		return slices.EqualFunc(operations, want, func(op schemas.Operation, name schemas.WorkflowName) bool { return op.Type == name })
	})
	return operations
}

func operationsAreFoundByTheirLabels(t *testing.T, c *cluster) {
	node := fmt.Sprint(c.partition().Node)
	c.do("tenant", "compact", "shop")
	drain := get[schemas.Operation](c, "pageserver", "drain", node)
	c.do("pageserver", "policy", node, "Active")
	equal(t, "the drain's progress", fmt.Sprint(drain.Progress), "1 of 1 partitions")

	c.found("--branch child", schemas.WorkflowCreateBranch)
	c.found("--top-level --node pageserver-"+node, schemas.WorkflowDrain, schemas.WorkflowRelocate)
	c.found("--node safekeeper-" + node)
	c.found(`--tenant x'OR'1'='1\`)
	tenant := get[schemas.Tenant](c, "tenant", "show", "shop").ID.String()
	c.found("--top-level --tenant "+tenant, schemas.WorkflowCreateBranch, schemas.WorkflowRelocate, schemas.WorkflowCreateTenant)
	c.refuses(1, "pageserver-2", "op", "list", "--node", "compute-1")

	var child schemas.Operation
	eventually(t, "the drain's child is found by its tenant", func() bool {
		for _, op := range get[[]schemas.Operation](c, "op", "list", "--tenant", "shop") {
			if op.Parent == drain.ID {
				child = op
			}
		}
		return child.ID != ""
	})
	if !strings.HasPrefix(string(child.ID), "relocate-shop-") || !strings.HasPrefix(child.Summary, "Relocate shop to pageserver") {
		t.Errorf("the child is %q: %q", child.ID, child.Summary)
	}

	must(t, c.temporal().ScheduleClient().GetHandle(t.Context(), "vacuum").Trigger(t.Context(), temporal.ScheduleTriggerOptions{}))
	eventually(t, "the scheduled vacuum has ended, with a summary", func() bool {
		return slices.ContainsFunc(get[[]schemas.Operation](c, "op", "list"), func(op schemas.Operation) bool {
			return strings.HasPrefix(string(op.ID), "vacuum-") && op.Summary == "Vacuum all tenants" && op.Status.Ended()
		})
	})
}

func everyMetricOfTheDashboardAndTheAlertsIsServed(t *testing.T, c *cluster) {
	alerts, err := promql.Alerts()
	must(t, err)
	panels, err := promql.Panels()
	must(t, err)
	served := map[string]string{"up": ""} // Its label sets, by a metric's name. Prometheus makes this one.
	// A scrape leaves out the gauges that a starved catalog or Temporal does not give in time.
	eventually(t, "every query has its metrics and labels", func() bool {
		c.scrapeAll(served)
		unserved := slices.DeleteFunc(slices.Concat(alerts, panels), func(q promql.Query) bool { return canAnswer(served, q) })
		if len(unserved) > 0 {
			t.Logf("not served: %v", unserved)
		}
		return len(unserved) == 0
	})
	equal(t, "a misspelt metric is found", canAnswer(served, promql.Query{Expr: "varve_controller_txn"}), false)
	equal(t, "a misspelt label is found", canAnswer(served, promql.Query{Expr: "max by (states) (varve_controller_txns)"}), false)
}

func (c *cluster) scrapeAll(served map[string]string) {
	for _, process := range c.status().Processes {
		if process.Role == schemas.RoleCatalog || process.Role == schemas.RoleTemporal {
			continue
		}
		for line := range strings.Lines(scrape(c.t, process.API)) {
			series, _, _ := strings.Cut(line, " ")
			if name, labels, _ := strings.Cut(series, "{"); !strings.Contains(served[name], ","+labels) {
				served[name] += "," + labels
			}
		}
	}
}

func canAnswer(served map[string]string, query promql.Query) bool {
	metrics, labels := query.Names()
	have := ",job=,instance="
	for _, metric := range metrics {
		if _, ok := served[metric]; !ok {
			return false
		}
		have += served[metric]
	}
	return len(metrics) > 0 && !slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(have, ","+label+"=") })
}

func doctorPassesARunningCluster(t *testing.T, c *cluster) {
	for _, check := range get[struct{ Checks []local.Finding }](c, "doctor").Checks {
		if check.Name == "Ports" && !strings.Contains(check.Detail, "running") || check.Status == local.Failed {
			t.Errorf("got %+v", check)
		}
	}
	if left, _ := filepath.Glob(filepath.Join(c.status().Store, "doctor*")); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}

func workerRegistersTheAttributesOfItsNamespace(t *testing.T, c *cluster) {
	const namespace = "theirs"
	client, err := temporal.Dial(temporal.Options{HostPort: c.status().Temporal, Namespace: namespace})
	must(t, err)
	defer client.Close()
	_, err = client.WorkflowService().RegisterNamespace(t.Context(), &workflowservice.RegisterNamespaceRequest{
		Namespace: namespace, WorkflowExecutionRetentionPeriod: durationpb.New(24 * time.Hour),
	})
	must(t, err)
	eventually(t, "Temporal knows the namespace", func() bool {
		_, err := client.CountWorkflow(t.Context(), &workflowservice.CountWorkflowExecutionsRequest{})
		return err == nil
	})
	worker := c.Command(context.Background(), "serve", "worker", "--listen=127.0.0.1:0", "--temporal="+c.status().Temporal,
		"--temporal-namespace="+namespace, "--store="+c.status().Store, "--vacuum-interval=0", "--rebalance-interval=0")
	worker.Env = append(worker.Env, "VARVE_TOKEN="+string(c.settings().Token), "VARVE_CATALOG="+string(c.settings().CatalogURL()))
	worker.Stderr = t.Output()
	must(t, worker.Start())
	defer func() {
		signal(t, worker.Process.Pid, syscall.SIGTERM)
		must(t, worker.Wait())
	}()
	// Workflows must come to their ends before the attributes are there, too.
	eventually(t, "a workflow is found by its tenant", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		run, err := client.ExecuteWorkflow(ctx, temporal.StartWorkflowOptions{TaskQueue: schemas.TaskQueue}, "Relocate", map[string]string{"tenant": "shop"})
		if err != nil {
			return false // The namespace has not reached all of Temporal.
		}
		if err := run.Get(ctx, nil); err == nil || !strings.Contains(err.Error(), "is missing") {
			t.Fatalf("got %v", err)
		}
		counted, _ := client.CountWorkflow(ctx, &workflowservice.CountWorkflowExecutionsRequest{Query: labels.Tenant + " = 'shop'"})
		return counted.GetCount() > 0
	})
}

func (c *cluster) health(flags ...string) schemas.Health {
	c.t.Helper()
	return get[schemas.Health](c, append([]string{"status"}, flags...)...)
}

func statusShowsLagUntilItIsMadeUp(t *testing.T, c *cluster) {
	remote := []string{"--api", c.status().API, "--token", string(c.settings().Token), "--dir", t.TempDir()}
	lagIs := func(holds func(ingest, upload int64) bool) func() bool {
		return func() bool {
			health, holder := c.health(remote...), c.partition().Node
			return len(health.Problems) == 0 && len(health.Nodes) == 8 && slices.ContainsFunc(health.Nodes, func(n schemas.NodeHealth) bool {
				return n.Role == schemas.RolePageserver && n.ID == holder && holds(*n.IngestLag, *n.UploadLag)
			})
		}
	}
	c.do("tenant", "compact", "shop")
	ask[int](t, c.endpoint("shop/main").URL, "SELECT length(pg_logical_emit_message(true, 'lag', repeat('x', 2 << 20))::text)")
	const much = 1 << 20
	eventually(t, "the WAL is ingested, but not uploaded", lagIs(func(ingest, upload int64) bool { return ingest == 0 && upload > much }))
	c.do("tenant", "compact", "shop")
	eventually(t, "it is uploaded", lagIs(func(_, upload int64) bool { return upload < much }))
}

func logsAreFollowed(t *testing.T, c *cluster) {
	c.refuses(2, "pageserver", "logs", "pageservers")
	c.refuses(1, "no safekeeper 9", "logs", "safekeeper", "9")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	follower := c.Command(ctx, "logs", "controller", "--follow", "--lines=1")
	out, err := follower.StdoutPipe()
	must(t, err)
	must(t, follower.Start())
	lines := bufio.NewScanner(out)
	equal(t, "the last line is printed", lines.Scan(), true)
	c.kill(schemas.RoleSafekeeper, 4)
	c.start(schemas.RoleSafekeeper, 4)
	for !strings.Contains(lines.Text(), `registered" role=safekeeper node=4`) {
		equal(t, "a new line is printed", lines.Scan(), true)
	}
	signal(t, follower.Process.Pid, syscall.SIGINT)
	must(t, follower.Wait())
}

func statusOutlivesTheControlPlane(t *testing.T, c *cluster) {
	c.kill(schemas.RoleTemporal, 1)
	eventually(t, "the nodes are shown without Temporal", func() bool { return len(c.health().Nodes) == 8 })
	c.kill(schemas.RoleController, 1)
	equal(t, "processes", len(c.status().Processes), 12)
	text := c.Try("status").Stdout
	for _, want := range []string{"varve local start temporal 1", "varve local start controller 1"} {
		if !strings.Contains(text, want) {
			t.Errorf("it lacks %q:\n%s", want, text)
		}
	}
}

func TestDoctorNamesEachFaultAndItsFix(t *testing.T) {
	c := loneCluster(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	port := fmt.Sprint(taken.Addr().(*net.TCPAddr).Port)
	result := c.Try("doctor", "--pg-bin", t.TempDir(), "--port", port, "--store", file)
	equal(t, "status", result.Status, 1)
	for _, want := range []string{`failed +PostgreSQL .*\n +Fix: apt-get`, `failed +Ports .*` + port + ` is in use.*\n +Fix: `, `failed +Store .*\n +Fix: `, ` FUSE `} {
		if !regexp.MustCompile(want).MatchString(result.Stdout) {
			t.Errorf("it lacks %q:\n%s", want, result.Stdout)
		}
	}
	c.do("doctor", "--port=0")
	if _, err := os.Stat(c.Dir); !os.IsNotExist(err) {
		t.Errorf("it made the cluster's folder: %v", err)
	}
}
