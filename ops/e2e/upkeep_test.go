package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/objectstore/s3test"
)

const upkeepStore = "s3://" + s3test.Bucket + "/upkeep"

// onS3 is a cluster whose pageservers each have an account of their own.
type onS3 struct {
	*cluster
	store    objectstore.Store
	accounts map[schemas.NodeID]objectstore.Store
}

func TestScenarioUpkeepOnS3(t *testing.T) {
	c := startOnS3(t)
	c.do("tenant", "create", "shop")
	m := putUnderLoad(c.cluster)
	pausedPageserverHarmsNothing(m, c.store)
	gone := c.decommissionDeletesTheAccount()
	m.requireServingFrom(c.partition().Node)
	if _, err := os.Stat(filepath.Join(c.Dir, "store")); !os.IsNotExist(err) {
		t.Errorf("a cluster on S3 has a local store: %v", err)
	}
	c.scrubFindsDamage()
	c.decommissionWaitsForTheOperator(c.partition().Secondaries[0])
	c.decommissionedStayDown(gone)
	c.deletionsLeaveNothing()
}

func startOnS3(t *testing.T) onS3 {
	admin := s3test.Admin(t, s3test.Start(t))
	c := onS3{cluster: loneCluster(t), accounts: map[schemas.NodeID]objectstore.Store{}}
	c.store = c.openAs(nil)
	must(t, os.MkdirAll(c.Dir, 0o700))
	for id := schemas.NodeID(1); id <= local.DefaultPageservers; id++ {
		name := fmt.Sprint("pageserver-", id)
		account, text := s3test.AddAccount(t, admin, name), "# Its own account.\n"
		for variable, value := range account {
			text += variable + "=" + value + "\n"
		}
		must(t, os.WriteFile(filepath.Join(c.Dir, name+".env"), []byte(text), 0o600))
		c.accounts[id] = c.openAs(account)
	}
	c.Env = append(c.Env, "VARVE_REVOCATION_DELAY=100ms", "VARVE_DETECTION_TIME=2s", fmt.Sprintf(`VARVE_REVOKE_COMMAND=%q delete-user --access "pageserver-$1"`, admin))
	c.up("--store", upkeepStore)
	return c
}

func (c onS3) openAs(account map[string]string) objectstore.Store {
	for variable, value := range account {
		defer c.t.Setenv(variable, os.Getenv(variable))
		c.t.Setenv(variable, value)
	}
	store, err := objectstore.Open(c.t.Context(), upkeepStore)
	must(c.t, err)
	return store
}

func (c onS3) keys(prefix string) (keys []string) {
	for object, err := range c.store.List(c.t.Context(), prefix) {
		must(c.t, err)
		keys = append(keys, object.Key)
	}
	return keys
}

// decommissionDeletesTheAccount removes shop's pageserver while it hangs, with more
// objects in its txn than one request can list or delete.
func (c onS3) decommissionDeletesTheAccount() schemas.NodeID {
	t, tenant := c.t, get[schemas.Tenant](c.cluster, "tenant", "show", "shop")
	node := tenant.Partitions[0].Node
	process := c.process(schemas.RolePageserver, node)
	environment, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", process.PID))
	must(t, err)
	equal(t, "whether it runs with its own account", strings.Contains(string(environment), fmt.Sprint("AWS_ACCESS_KEY_ID=pageserver-", node)), true)

	c.freeze(process.PID)
	eventually(t, "it has been failed over", func() bool { return get[[]schemas.Tenant](c.cluster, "tenant", "list")[0].Partitions[0].Node != node })
	txns := get[[]schemas.Txn](c.cluster, "txn", "list", "shop")
	doomed := txns[slices.IndexFunc(txns, func(txn schemas.Txn) bool { return txn.State == schemas.TxnRejectPending })].ID
	put := func(i int) error {
		return c.accounts[node].Put(t.Context(), fmt.Sprintf("tenants/%s/0/%d/layer.%d", tenant.ID, doomed, i), strings.NewReader("x"))
	}
	var puts errgroup.Group
	puts.SetLimit(4)
	for i := range 1010 {
		puts.Go(func() error { return put(i) })
	}
	must(t, puts.Wait())

	c.refuses(1, "there is no pageserver 9", "pageserver", "decommission", "9")
	end := c.killWorkerAtEachStep()
	c.do("pageserver", "decommission", fmt.Sprint(node))
	equal(t, "orphans", reportOf[schemas.ScrubReport](c.cluster, "scrub").Orphans.Count, 0)
	requireKills(t, end(), "Decommission", "ClaimPageserver ClosePageserver RevokeCredentials StopPageserver RetirePageserver",
		"Vacuum", "ListPartitions VacuumPartition", "Scrub", "ListPartitions ScrubPartition FindStrays")
	if err := put(0); err == nil || !strings.Contains(err.Error(), "InvalidAccessKeyId") {
		t.Fatalf("a PUT with the deleted account gave %v", err)
	}
	equal(t, "objects of its txn", len(c.keys(fmt.Sprintf("tenants/%s/0/%d/", tenant.ID, doomed))), 0)
	equal(t, "its txn", c.txnState(doomed), schemas.TxnGarbageCollected)
	return node
}

func (c onS3) scrubFindsDamage() {
	c.do("tenant", "create", "other")
	c.do("vacuum", "other")
	keys := c.keys(fmt.Sprintf("tenants/%s/", get[schemas.Tenant](c.cluster, "tenant", "show", "other").ID))
	layer := keys[slices.IndexFunc(keys, func(key string) bool { return strings.Contains(key, "__") })]
	must(c.t, c.store.Put(c.t.Context(), layer, strings.NewReader("not a layer")))

	var (
		op     schemas.Operation
		report schemas.ScrubReport
	)
	result := c.Try("scrub", "other", "--json")
	must(c.t, json.Unmarshal([]byte(result.Stdout), &op))
	must(c.t, json.Unmarshal(op.Result, &report))
	equal(c.t, "status and damaged objects", fmt.Sprint(result.Status, report.Damaged.Count, " ", report.Damaged.Listed[0].Key), "1 1 "+layer)
	c.do("tenant", "delete", "other")
}

// decommissionWaitsForTheOperator puts a worker that can revoke nothing in the place of the cluster's own.
func (c onS3) decommissionWaitsForTheOperator(node schemas.NodeID) {
	t, settings := c.t, c.settings()
	worker := c.Command(t.Context(), slices.DeleteFunc(c.workerArgs(), func(arg string) bool { return strings.HasPrefix(arg, "--supervisor") })...)
	worker.Env = append(worker.Env, "VARVE_REVOKE_COMMAND=", "VARVE_TOKEN="+string(settings.Token), "VARVE_CATALOG="+string(settings.CatalogURL()))
	c.kill(schemas.RoleWorker, 1)
	must(t, worker.Start())
	defer func() {
		_ = worker.Process.Kill()
		_ = worker.Wait() // It reports the kill.
	}()
	policy := func() schemas.Policy {
		return get[[]schemas.Pageserver](c.cluster, "pageserver", "list")[node-1].Policy
	}
	start := func() string {
		id := string(get[schemas.Started](c.cluster, "pageserver", "decommission", fmt.Sprint(node), "--no-wait").ID)
		eventually(t, "it says how to confirm", func() bool {
			return strings.Contains(c.Try("op", "show", id).Stdout, fmt.Sprintf("varve pageserver decommission %d --credentials-revoked", node))
		})
		equal(t, "its policy", policy(), schemas.PolicyDecommissioning)
		return id
	}
	must(t, c.temporal().TerminateWorkflow(t.Context(), start(), "", "as from the UI"))
	eventually(t, "the controller has restored the policy", func() bool { return policy() == schemas.PolicyActive })

	id := start()
	c.refuses(1, "is being decommissioned by operation "+id, "pageserver", "decommission", fmt.Sprint(node))
	c.refuses(1, "the last one", "pageserver", "decommission", fmt.Sprint(c.partition().Node))
	op := get[schemas.Operation](c.cluster, "pageserver", "decommission", fmt.Sprint(node), "--credentials-revoked")
	equal(t, "the operation that was confirmed", string(op.ID), id)
	eventually(t, "the supervisor has retired it", func() bool { return c.process(schemas.RolePageserver, node).State == local.Decommissioned })
}

func (c onS3) decommissionedStayDown(node schemas.NodeID) {
	c.stop()
	c.Env = append(c.Env, "VARVE_VACUUM_INTERVAL=1s")
	c.up("--pageservers=4")
	c.refuses(1, "has been decommissioned", "local", "start", "pageserver", fmt.Sprint(node))
	process := c.process(schemas.RolePageserver, node)
	equal(c.t, "its state and process", fmt.Sprint(process.State, " ", process.PID), "decommissioned 0")
	c.do("relocate", "shop", "--to", "4")
}

// deletionsLeaveNothing relies on the schedule alone, whose interval the restart has changed.
func (c onS3) deletionsLeaveNothing() {
	c.do("branch", "create", "shop/dev")
	run(c.t, c.endpoint("shop/dev").URL, "CREATE TABLE t AS SELECT generate_series(1, 1000)", "SELECT pg_switch_wal()", "INSERT INTO t VALUES (0)")
	c.do("tenant", "compact", "shop")
	dev := get[schemas.Branch](c.cluster, "branch", "show", "shop/dev").ID.String()
	holdsDev := func() bool { return strings.Contains(strings.Join(c.keys(""), " "), dev) }
	equal(c.t, "whether the branch has objects", holdsDev(), true)
	c.do("branch", "delete", "shop/dev")
	eventually(c.t, "the branch has left no object", func() bool { return !holdsDev() })
	c.do("scrub")
	c.do("tenant", "delete", "shop")
	eventually(c.t, "the tenants have left no object", func() bool { return len(c.keys("")) == 0 })
}
