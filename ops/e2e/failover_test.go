package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// noFailover is for a test whose pageserver must keep its partition while it is down.
const noFailover = "VARVE_DETECTION_TIME=1h"

// shopWith is shop, with more variables.
func shopWith(t *testing.T, env ...string) *cluster {
	c := newCluster(t)
	c.Env = append(c.Env, env...)
	c.up()
	c.do("tenant", "create", "shop")
	return c
}

func TestFailover(t *testing.T) {
	outside := startControlPlane(t)
	c := shopWith(t, "VARVE_CONTROL_PLANE_URL="+outside.URL)
	store, err := objectstore.Open(t.Context(), c.settings().StoreLocation())
	must(t, err)
	c.refuses(1, "is not offline", "pageserver", "failover", "1")
	c.refuses(1, "there is no pageserver 9", "pageserver", "failover", "9", "--force")

	if metrics := scrape(t, c.process(schemas.RoleController, 1).API); !strings.Contains(metrics, `varve_controller_self_suspicion{`) {
		t.Errorf("the controller does not say whether it suspects itself:\n%s", metrics)
	}

	m := putUnderLoad(c)
	holders := []schemas.NodeID{m.source, pausedPageserverHarmsNothing(m, store)}
	holders = append(holders, movesSurviveAKillAtEachStep(m)...)
	last := holders[len(holders)-1]
	m.requireServingFrom(last)

	var want []string
	for i, node := range holders {
		want = append(want, fmt.Sprintf("shop on %d at ballot %d", node, i+1))
	}
	eventually(t, "the control plane has heard of the last move", func() bool { return slices.Contains(outside.heard(), want[len(want)-1]) })
	equal(t, "notices", fmt.Sprint(outside.heard()), fmt.Sprint(want))
}

// pausedPageserverHarmsNothing has shop's pageserver declared dead wrongly, and then lets it
// go on writing. It returns the new holder. End the test with m.requireServingFrom.
func pausedPageserverHarmsNothing(m moving, store objectstore.Store) schemas.NodeID {
	t, tenant := m.t, get[schemas.Tenant](m.cluster, "tenant", "show", "shop")
	before, endpoint := tenant.Partitions[0], m.endpoint("shop/main").PID
	a, b, ref := m.process(schemas.RolePageserver, before.Node), before.Secondaries[0], schemas.PartitionRef{Tenant: tenant.ID}
	old := pageserver.New(schemas.Node{API: a.API}, m.settings().Token)

	// A is paused between two commits, with WAL that it has yet to upload.
	_, err := old.Commit(t.Context(), ref, before.Ballot)
	must(t, err)
	eventually(t, "A has ingested more", func() bool {
		status, err := old.Status(t.Context(), ref)
		must(t, err)
		return slices.ContainsFunc(slices.Collect(maps.Values(status.Timelines)), func(s pageserver.TimelineStatus) bool { return s.LastRecord > s.DiskConsistent })
	})
	wake := m.freeze(a.PID)
	eventually(t, "the secondary has taken over, and has been replaced", func() bool {
		now := get[[]schemas.Tenant](m.cluster, "tenant", "list")[0].Partitions[0]
		return now.Node == b && len(now.Secondaries) == 1 && now.Secondaries[0] != a.ID
	})
	requireColdReads(m.cluster, m.reads, b)
	m.writes.advance()
	m.do("tenant", "compact", "shop") // B commits, and deadlists layers that A still counts on.
	txns := get[[]schemas.Txn](m.cluster, "txn", "list", "shop")
	doomed := txns[slices.IndexFunc(txns, func(txn schemas.Txn) bool { return txn.Node == a.ID && txn.State == schemas.TxnRejectPending })].ID
	objects := func() (keys []string) {
		for object, err := range store.List(t.Context(), fmt.Sprintf("tenants/%s/0/%d/", tenant.ID, doomed)) {
			must(t, err)
			keys = append(keys, object.Key)
		}
		return keys
	}
	if report := reportOf[schemas.VacuumReport](m.cluster, "vacuum", "shop"); report.Pending == 0 {
		t.Fatalf("vacuum did not wait for A's txn: %+v", report)
	}
	equal(t, "A's txn", m.txnState(doomed), schemas.TxnRejectPending)

	// A wakes while it can reach only the store, so it uploads before it learns its fate.
	// A safekeeper that has pruned its WAL would make it ask at once.
	var reconnects []func()
	for _, process := range m.status().Processes {
		if process.Role == schemas.RoleController || process.Role == schemas.RoleSafekeeper {
			reconnects = append(reconnects, m.freeze(process.PID))
		}
	}
	wake()
	refusal := make(chan error, 1)
	go func() {
		_, err := old.Commit(t.Context(), ref, before.Ballot)
		refusal <- err
	}()
	eventually(t, "A has uploaded a layer and a manifest", func() bool {
		keys := strings.Join(objects(), " ")
		return strings.Contains(keys, "manifest") && strings.Contains(keys, "__")
	})
	for _, reconnect := range slices.Backward(reconnects) {
		reconnect()
	}
	if err := <-refusal; err == nil {
		t.Fatal("A's commit was granted")
	}
	eventually(t, "A has acknowledged, and holds nothing", func() bool {
		status, err := old.Status(t.Context(), ref)
		return err == nil && status.Mode == schemas.Detached && m.txnState(doomed) != schemas.TxnRejectPending
	})
	m.do("vacuum", "shop")
	equal(t, "A's rejected objects", fmt.Sprint(objects()), "[]")
	if report := reportOf[schemas.ScrubReport](m.cluster, "scrub", "shop"); report.Objects == 0 || report.Missing.Count+report.Damaged.Count+report.Orphans.Count > 0 {
		t.Fatalf("scrub is not clean: %+v", report)
	}
	equal(t, "PostgreSQL's process", m.endpoint("shop/main").PID, endpoint)
	equal(t, "ballot", m.partition().Ballot, before.Ballot+1)
	return b
}

func reportOf[T any](c *cluster, args ...string) (report T) {
	c.t.Helper()
	must(c.t, json.Unmarshal(get[schemas.Operation](c, args...).Result, &report))
	return report
}

func (c *cluster) txnState(id schemas.TxnID) schemas.TxnState {
	for _, txn := range get[[]schemas.Txn](c, "txn", "list", "shop") {
		if txn.ID == id {
			return txn.State
		}
	}
	return schemas.TxnGarbageCollected
}

// movesSurviveAKillAtEachStep returns the holder after each of its two moves.
func movesSurviveAKillAtEachStep(m moving) []schemas.NodeID {
	target, next := m.otherPageserver(), m.partition().Secondaries[0]
	end := m.killWorkerAtEachStep()
	m.do("relocate", "shop", "--to", fmt.Sprint(target))
	requireColdReads(m.cluster, m.reads, target)
	m.do("pageserver", "failover", fmt.Sprint(target), "--force")
	requireKills(m.t, end(), "Relocate", "ClaimPartition CommitSource WarmTarget CutOver CatchUp CommitTarget SwitchEndpoints RetireSource Release",
		"Failover", "AttachElsewhere AwaitLoads ReplaceSecondaries")
	return []schemas.NodeID{target, next}
}

// requireKills takes pairs of a workflow and its steps.
func requireKills(t *testing.T, killedAt []string, pairs ...string) {
	t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		for step := range strings.FieldsSeq(pair[1]) {
			if !slices.Contains(killedAt, pair[0]+"/"+step) {
				t.Errorf("no worker was killed at %s/%s, only at %v", pair[0], step, killedAt)
			}
		}
	}
}

// controlPlane records /notify-attach. A notice that is repeated at once counts once.
type controlPlane struct {
	*httptest.Server
	mu      sync.Mutex
	notices []string
}

func startControlPlane(t *testing.T) *controlPlane {
	p, routes := &controlPlane{}, http.NewServeMux()
	routes.HandleFunc("PUT /notify-safekeepers", func(http.ResponseWriter, *http.Request) {})
	routes.HandleFunc("PUT /notify-attach", func(w http.ResponseWriter, r *http.Request) {
		var notice schemas.AttachNotice
		if err := json.NewDecoder(r.Body).Decode(&notice); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		p.notices = append(p.notices, fmt.Sprintf("%s on %d at ballot %d", notice.Name, notice.Shards[0].Node, notice.Shards[0].Ballot))
	})
	p.Server = httptest.NewServer(routes)
	t.Cleanup(p.Close)
	return p
}

func (p *controlPlane) heard() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Compact(slices.Clone(p.notices))
}
