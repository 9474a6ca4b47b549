// Package simfleet measures a drain at scale: with a local cluster's controller, catalog,
// Temporal and worker, and three simulated pageservers. The benchmarks and the tests share it.
package simfleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"go.temporal.io/api/workflowservice/v1"
	temporal "go.temporal.io/sdk/client"
	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/rest"
)

// Drained holds every partition at first. The next two ids have the secondaries.
const Drained schemas.NodeID = 101

// Env is for the cluster. The simulated tenants have no objects, so nothing may look for any.
var Env = []string{"VARVE_VACUUM_INTERVAL=0", "VARVE_REBALANCE_INTERVAL=0"}

// Result is what a drain has cost.
type Result struct {
	Took           time.Duration
	LongestHistory int64 // In events, of any workflow.
	ControllerMiB  float64
	CPU            map[schemas.Role]time.Duration // Of Temporal, the worker and the controller.
}

// Drain adds the fleet to a running cluster, and drains that many partitions. It fails unless all move.
func Drain(ctx context.Context, cli harness.CLI, partitions int) (result Result, err error) {
	cluster, err := local.Open(cli.Dir)
	if err != nil {
		return result, err
	}
	status, err := cluster.Status(ctx)
	if err != nil {
		return result, err
	}
	ctx, stop := context.WithCancel(ctx)
	var servers errgroup.Group
	defer func() { stop(); err = errors.Join(err, servers.Wait()) }()
	api := controller.New(cluster.API(), cluster.Token)
	if err := seed(ctx, cluster.CatalogURL(), partitions); err != nil {
		return result, err
	}
	for id := Drained; id < Drained+3; id++ {
		if err := startPageserver(ctx, &servers, api, cluster.Token, id); err != nil {
			return result, err
		}
	}
	if result, err = measure(status, func() error { return drainAll(ctx, api, partitions) }); err != nil {
		return result, err
	}
	result.LongestHistory, err = longestHistory(ctx, status.Temporal)
	return result, err
}

// seed makes tenants of one partition and one branch. The rows of their nodes are offline until these register.
func seed(ctx context.Context, catalog schemas.Secret, count int) error {
	conn, err := pgx.Connect(ctx, string(catalog))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, fmt.Sprintf(`
		INSERT INTO nodes (role, id, api, availability, policy)
		SELECT 'pageserver', i, 'http://127.0.0.1:0', 'offline', 'PauseForRestart' FROM generate_series(%[2]d, %[2]d + 2) i;
		WITH t AS (
			INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries)
			SELECT gen_random_uuid(), 'simulated-' || i, 'ready', 15, '', '', 1, 1 FROM generate_series(1, %[1]d) i RETURNING id, account),
		p AS (INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) SELECT id, 0, %[2]d, 1, 1, %[2]d, 1 FROM t),
		s AS (INSERT INTO secondaries (tenant_id, partition, node) SELECT id, 0, %[2]d + 1 + account %% 2 FROM t)
		INSERT INTO timelines (tenant_id, id, name, state, sk_set, compute_node) SELECT id, gen_random_uuid(), 'main', 'ready', '{1,2,3}', 1 FROM t;
		ANALYZE`, count, Drained))
	return err
}

func startPageserver(ctx context.Context, servers *errgroup.Group, api *controller.Client, token schemas.Secret, id schemas.NodeID) error {
	listener, err := rest.Listen("127.0.0.1:0")
	if err != nil {
		return err
	}
	p := &pageserver{id: id, controller: api, locations: map[schemas.PartitionRef]schemas.Location{}, txns: map[schemas.PartitionRef]schemas.TxnID{}}
	servers.Go(func() error { return p.routes(token).Serve(ctx, listener) })
	address := listener.Addr().String()
	assignment, err := api.Register(ctx, schemas.RolePageserver, schemas.Node{ID: id, API: "http://" + address, Data: address})
	var loads errgroup.Group
	loads.SetLimit(8)
	for _, location := range assignment.Locations {
		loads.Go(func() error { return p.take(ctx, location) })
	}
	return errors.Join(err, loads.Wait())
}

func drainAll(ctx context.Context, api *controller.Client, partitions int) error {
	started, err := api.Drain(ctx, Drained)
	op := schemas.Operation{Status: schemas.StatusRunning}
	for err == nil && !op.Status.Ended() {
		op, err = api.Operation(ctx, started.ID, time.Minute)
	}
	if err != nil {
		return err
	}
	var report schemas.MoveReport
	if json.Unmarshal(op.Result, &report) != nil || report.Moved != partitions || report.Left != 0 {
		return fmt.Errorf("the drain of %d partitions has %s: %s %s", partitions, op.Status, op.Result, op.Error)
	}
	return nil
}

func longestHistory(ctx context.Context, address string) (longest int64, err error) {
	client, err := temporal.DialContext(ctx, temporal.Options{HostPort: address, Namespace: schemas.Namespace})
	if err != nil {
		return 0, err
	}
	defer client.Close()
	// Temporal lists a run's length only some time after its end.
	err = rest.Retry(ctx, func() error {
		for request := (&workflowservice.ListWorkflowExecutionsRequest{}); ; {
			page, err := client.ListWorkflow(ctx, request)
			if err != nil {
				return schemas.Errorf(schemas.CodeConflict, "cannot list the workflows: %w", err)
			}
			for _, run := range page.GetExecutions() {
				if run.GetCloseTime() == nil {
					return fmt.Errorf("%s is still running", run.GetExecution().GetWorkflowId())
				}
				longest = max(longest, run.GetHistoryLength())
			}
			if request.NextPageToken = page.GetNextPageToken(); len(request.NextPageToken) == 0 {
				return nil
			}
		}
	})
	return longest, err
}
