package worker

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"sync"
	"testing"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
)

const (
	loads       = `SELECT n.id || ':' || count(p.node) FROM nodes n LEFT JOIN partitions p ON p.node = n.id WHERE role = 'pageserver' GROUP BY n.id`
	spareLoads  = `SELECT n.id || ':' || count(s.node) FROM nodes n LEFT JOIN secondaries s ON s.node = n.id WHERE role = 'pageserver' GROUP BY n.id`
	holders     = `SELECT name || ':' || node FROM partitions JOIN tenants ON id = tenant_id`
	runningJobs = `SELECT workflow FROM jobs WHERE state = 'running'`
)

// fleet is a rig whose pageservers keep many partitions apart, and report their warmth.
type fleet struct {
	*rig

	state   sync.Mutex
	told    map[string]schemas.Location  // By node and partition's path.
	warmth  map[string]pageserver.Warmth // By tenant's name. Any other is warm.
	surveys []int                        // The node of each request for warmth.
}

// withFleet runs a case that starts with the tenant shop on p1, and its secondary on p2.
func (r *rig) withFleet(t *testing.T, name string, test func(*fleet)) {
	r.do(t, name, func(r *rig) { test(newFleet(r)); r.expectRows(runningJobs, "") })
}

func newFleet(r *rig) *fleet {
	f := &fleet{rig: r, told: map[string]schemas.Location{}, warmth: map[string]pageserver.Warmth{}}
	r.sql(`TRUNCATE jobs, failover_tickets CASCADE; UPDATE nodes SET zone = '', policy = 'Active'`)
	for node := 1; node <= 3; node++ {
		r.intercept(node, func(w http.ResponseWriter, request *http.Request, pass http.HandlerFunc) {
			if reply := f.reply(node, request); reply != nil {
				_ = json.NewEncoder(w).Encode(reply)
				return
			}
			pass(w, request)
		})
	}
	return f
}

func (f *fleet) reply(node int, request *http.Request) any {
	f.state.Lock()
	defer f.state.Unlock()
	switch where := request.URL.Path; {
	case path.Base(where) == "warmth":
		f.surveys = append(f.surveys, node)
		return f.warmths(node)
	case path.Base(where) == "location":
		var location schemas.Location
		body, _ := io.ReadAll(request.Body)
		_ = json.Unmarshal(body, &location) // The rig reads it too, and reports a fault.
		f.told[fmt.Sprint(node, path.Dir(where))], request.Body = location, io.NopCloser(bytes.NewReader(body))
	case strings.HasSuffix(path.Dir(where), "/partitions"):
		location := f.told[fmt.Sprint(node, where)]
		return pageserver.Status{Mode: location.Mode, Ballot: location.Ballot}
	}
	return nil
}

func (f *fleet) warmths(node int) []pageserver.PartitionWarmth {
	all := []pageserver.PartitionWarmth{}
	rows, _ := f.db.Query(f.t.Context(), `SELECT name, id, partition FROM secondaries JOIN tenants ON id = tenant_id WHERE node = $1`, node)
	for rows.Next() {
		var name string
		answer := pageserver.PartitionWarmth{Warmth: pageserver.Warmth{Done: true}}
		if err := rows.Scan(&name, &answer.Partition.Tenant, &answer.Partition.Index); err != nil {
			f.t.Error(err)
		}
		if warmth, set := f.warmth[name]; set {
			answer.Warmth = warmth
		}
		all = append(all, answer)
	}
	return all
}

// warm gives a tenant's secondaries that share of 100 GiB.
func (f *fleet) warm(tenant string, percent int64) {
	f.state.Lock()
	defer f.state.Unlock()
	f.warmth[tenant] = pageserver.Warmth{Bytes: percent << 30, TotalBytes: 100 << 30}
}

// place adds tenants of one partition, each with these secondaries.
func (f *fleet) place(names string, node int, secondaries ...int) {
	f.sql(`WITH t AS (
			INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries)
			SELECT gen_random_uuid(), name, 'ready', 15, '', '', 1, cardinality($3::integer[]) FROM unnest($1::text[]) name RETURNING id),
		p AS (INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) SELECT id, 0, $2, 1, 1, $2, 1 FROM t)
		INSERT INTO secondaries (tenant_id, partition, node) SELECT id, 0, unnest($3::integer[]) FROM t`,
		strings.Fields(names), node, append([]int{}, secondaries...))
}

// run gives the jobs of earlier runs other ids, for the test suite gives every run the same.
func (f *fleet) run(workflow schemas.WorkflowName, input string) error {
	f.sql(`UPDATE jobs SET run_id = id, workflow_id = id WHERE state <> 'running'`)
	return f.rig.run(workflow, input)
}

func (f *fleet) moves(workflow schemas.WorkflowName, input string, moved, left int) (report schemas.MoveReport) {
	f.t.Helper()
	f.ok(f.run(workflow, input))
	if f.ok(f.env.GetWorkflowResult(&report)); report.Moved != moved || report.Left != left {
		f.t.Errorf("%s reports %+v, want %d moved and %d left", workflow, report, moved, left)
	}
	return report
}

// at calls act at the first request with the prefix.
func (f *fleet) at(prefix string, act func()) {
	var once sync.Once
	f.on(func(request string) error {
		if strings.HasPrefix(request, prefix) {
			once.Do(act)
		}
		return nil
	})
}

// register is what a node does when it has restarted. A hook may call it.
func (r *rig) register(role schemas.Role, id schemas.NodeID) {
	node, err := r.catalog.FindNode(r.t.Context(), role, id)
	if err == nil {
		err = r.catalog.Register(r.t.Context(), role, node.Node)
	}
	if err != nil {
		r.t.Error(err)
	}
}

// setPolicy is an operator's doing. A hook may call it.
func (f *fleet) setPolicy(node schemas.NodeID, policy schemas.Policy) {
	if err := f.catalog.SetPolicy(f.t.Context(), node, policy); err != nil {
		f.t.Error(err)
	}
}
