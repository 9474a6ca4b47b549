package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

// noticeBoard is an outside control plane that refuses /notify-safekeepers until it opens.
type noticeBoard struct {
	mu      sync.Mutex
	open    bool
	refused schemas.Generation // The highest.
	latest  map[schemas.TimelineID]schemas.SafekeepersNotice
}

func (b *noticeBoard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var notice schemas.SafekeepersNotice
	if r.URL.Path != "/notify-safekeepers" || json.NewDecoder(r.Body).Decode(&notice) != nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.open {
		b.refused = max(b.refused, notice.Generation)
		w.WriteHeader(http.StatusInternalServerError)
	} else if notice.Generation > b.latest[notice.Timeline].Generation {
		b.latest[notice.Timeline] = notice
	}
}

// members is five safekeepers, with a ledger on shop/main.
type members struct {
	*cluster
	writes *ledger
	board  *noticeBoard
}

// One cluster serves every part, and the ledger must notice none of them.
func TestSafekeepersChangeUnderLoad(t *testing.T) {
	m := members{cluster: newCluster(t), board: &noticeBoard{latest: map[schemas.TimelineID]schemas.SafekeepersNotice{}}}
	webhook := httptest.NewServer(m.board)
	t.Cleanup(webhook.Close)
	// No node is ever declared offline, so nothing here leans on heartbeats.
	m.Env = append(m.Env, "VARVE_CONTROL_PLANE_URL="+webhook.URL, "VARVE_DETECTION_TIME=1h")
	m.up("--safekeepers=5", "--pageservers=2")
	m.do("tenant", "create", "shop")
	m.writes = startLedger(t, m.endpoint("shop/main").URL)

	for _, part := range []struct {
		name string
		run  func(members)
	}{
		{"TheWorkerRestarts", members.workerRestarts},
		{"TheWebhookIsRetried", members.webhookIsRetried},
		{"SafekeepersRestart", members.safekeepersRestart},
		{"ADeadDriversChangeIsFinished", members.deadDriversChangeIsFinished},
		{"ALostDiskIsReplaced", members.lostDiskIsReplaced},
		{"AMemberAwayPastTheHorizonIsReseeded", members.memberIsReseeded},
		{"UncommittedWALOutlivesEveryPageserver", members.uncommittedWALIsKept},
	} {
		t.Log(part.name)
		part.run(m)
	}
}

func (m members) state(branch string) schemas.BranchState {
	m.t.Helper()
	return get[schemas.BranchState](m.cluster, "branch", "show", branch)
}

func (m members) requireSet(want string) {
	m.t.Helper()
	state := m.state("shop/main")
	equal(m.t, "sets", fmt.Sprint(state.Safekeepers, state.NewMembers), want+" []")
	m.writes.advance()
}

func (m members) workerRestarts() {
	m.refuses(1, "named twice", "migrate", "shop/main", "--safekeepers", "1,2,2")
	m.refuses(2, "not a node id", "migrate", "shop/main", "--safekeepers", "1,two")

	id := get[schemas.Started](m.cluster, "migrate", "shop/main", "--safekeepers", "1,2,4", "--no-wait").ID
	m.kill(schemas.RoleWorker, 1)
	m.writes.advance()
	m.start(schemas.RoleWorker, 1)
	m.do("op", "wait", string(id))
	m.requireSet("[1 2 4]")
	equal(m.t, "generation", m.state("shop/main").Generation, 3)
	_, err := m.safekeeper(3).Status(m.t.Context(), m.ref("shop/main"))
	equal(m.t, "the former member's answer", schemas.CodeOf(err), schemas.CodeNotFound)
}

func (m members) webhookIsRetried() {
	eventually(m.t, "the webhook has refused the new set", func() bool {
		m.board.mu.Lock()
		defer m.board.mu.Unlock()
		return m.board.refused == 3
	})
	equal(m.t, "notified generation", m.state("shop/main").NotifiedGeneration, 0)
	m.board.mu.Lock()
	m.board.open = true
	m.board.mu.Unlock()
	eventually(m.t, "the webhook has taken it", func() bool { return m.state("shop/main").NotifiedGeneration == 3 })

	var want []schemas.SafekeeperID
	for _, node := range get[[]schemas.Safekeeper](m.cluster, "safekeeper", "list") {
		if node.ID != 3 && node.ID != 5 {
			want = append(want, schemas.SafekeeperID{Node: node.ID, Host: node.Data})
		}
	}
	ref := m.ref("shop/main")
	m.board.mu.Lock()
	defer m.board.mu.Unlock()
	equal(m.t, "notice", fmt.Sprint(m.board.latest[ref.Timeline].Generation, m.board.latest[ref.Timeline].Safekeepers), fmt.Sprint(3, want))
}

func (m members) safekeepersRestart() {
	// The set is replaced whole, with one old member down and another restarting.
	m.kill(schemas.RoleSafekeeper, 1)
	id := get[schemas.Started](m.cluster, "migrate", "shop/main", "--safekeepers", "3,5", "--no-wait").ID
	m.start(schemas.RoleSafekeeper, 1)
	m.kill(schemas.RoleSafekeeper, 2)
	m.do("op", "wait", string(id))
	m.requireSet("[3 5]")

	m.start(schemas.RoleSafekeeper, 2)
	m.kill(schemas.RoleSafekeeper, 5)
	m.start(schemas.RoleSafekeeper, 5)
	m.do("migrate", "shop", "--safekeepers", "1,3,5")
	m.requireSet("[1 3 5]")
	eventually(m.t, "the member that was down has dropped its copy", func() bool {
		_, err := m.safekeeper(2).Status(m.t.Context(), m.ref("shop/main"))
		return schemas.CodeOf(err) == schemas.CodeNotFound
	})
}

func (m members) deadDriversChangeIsFinished() {
	// The final compare-and-swap is the first to insert here, so it waits for this row.
	ref, ctx := m.ref("shop/main"), m.t.Context()
	lock, err := connect(m.t, string(m.settings().CatalogURL())).Begin(ctx)
	must(m.t, err)
	_, err = lock.Exec(ctx, `INSERT INTO pending_safekeeper_ops VALUES (5, $1, $2, 'exclude', 1)`, ref.Tenant, ref.Timeline)
	must(m.t, err)
	id := get[schemas.Started](m.cluster, "migrate", "shop/main", "--safekeepers", "1,2,3", "--no-wait").ID
	m.awaitStep(id, "Store the new configuration")
	m.writes.advance() // While it is joint.
	m.refuses(1, string(id), "migrate", "shop/main", "--safekeepers", "1,3,4")
	equal(m.t, "the operation of a repeated request", get[schemas.Started](m.cluster, "migrate", "shop/main", "--safekeepers", "3,2,1", "--no-wait").ID, id)

	must(m.t, m.temporal().TerminateWorkflow(ctx, string(id), "", "test"))
	must(m.t, lock.Rollback(ctx))
	eventually(m.t, "the change is finished", func() bool { return m.state("shop/main").Migration == nil })
	m.requireSet("[1 2 3]")
}

func (m members) lostDiskIsReplaced() {
	m.do("branch", "create", "shop/idle", "--safekeepers", "1,4,5")
	dir := m.process(schemas.RoleSafekeeper, 1).Dir
	m.kill(schemas.RoleSafekeeper, 1)
	must(m.t, os.RemoveAll(dir))
	m.Try("local", "start", "safekeeper", "1") // It does not come up.
	eventually(m.t, "it is told the way out", func() bool {
		logs, _ := filepath.Glob(filepath.Join(m.Dir, "logs", "safekeeper*1*"))
		return slices.ContainsFunc(logs, func(path string) bool {
			text, _ := os.ReadFile(path)
			return strings.Contains(string(text), "varve safekeeper decommission 1")
		})
	})
	m.refuses(1, "lost its disk", "branch", "create", "shop/never", "--safekeepers", "1,2,3")

	m.do("safekeeper", "decommission", "1")
	retired := get[[]schemas.Safekeeper](m.cluster, "safekeeper", "list")[0]
	equal(m.t, "safekeeper 1", fmt.Sprint(retired.Policy, " ", retired.Timelines, retired.Pending), "Decommissioned 0 0")
	equal(m.t, "members", len(m.state("shop/main").Safekeepers), 3)
	m.writes.advance()

	m.do("safekeeper", "migrate", "2")
	equal(m.t, "timelines left on 2", get[schemas.SafekeeperScrub](m.cluster, "safekeeper", "scrub", "2").Checked, 0)
	m.writes.advance()
}
