package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
)

func TestScenarioClusterOfServeCommands(t *testing.T) {
	f := newFleet(t)
	f.refuseAMissingNamespace()
	f.waitForWhatIsDown()
	f.runTheMainJob()
	f.loseAControllerAndAWorker()
	f.freezeTheLeader()
	f.flushOnSIGTERM()
	f.rebuildTheCatalog()
	f.stopWhileAllElseHangs()
}

func (f *fleet) controlPlane() []*served { return slices.Concat(f.controllers, f.workers) }
func (f *fleet) nodes() []*served {
	return slices.Concat(f.safekeepers, f.pageservers, []*served{f.agent})
}

func (f *fleet) refuseAMissingNamespace() {
	f.controllers[0].start()
	f.workers[0].start()
	for _, s := range []*served{f.controllers[0], f.workers[0]} {
		equal(f.t, "status of "+s.name, s.exit(time.Now().Add(patience)), 1)
		s.awaitLog(`has no namespace "elsewhere": create it`)
	}
}

func (f *fleet) waitForWhatIsDown() {
	f.addNamespace("elsewhere")
	hidden := f.pageservers[0]
	_, dataAddress, _ := strings.Cut(hidden.args[len(hidden.args)-1], "=")
	api, data := newWire(f.t, "127.0.0.4", hidden.address), newWire(f.t, "127.0.0.5", dataAddress)
	hidden.args = append(hidden.args, "--advertise="+api.address, "--data-advertise="+data.address)
	f.hidden = data

	for _, s := range f.nodes() {
		s.start()
	}
	for _, s := range slices.Concat(f.safekeepers, f.pageservers) {
		s.awaitLog(`cannot reach bucket \"varve\"`)
		s.awaitLog("cannot reach " + f.controllers[1].url())
	}
	for _, s := range f.controlPlane() {
		s.start()
	}
	for _, s := range f.controlPlane() {
		s.awaitLog("the catalog failed")
	}
	f.catalog.Start(f.t)
	f.store.mode.Store(wireOpen)
	awaitReady(slices.Concat(f.controlPlane(), f.nodes())...)
	equal(f.t, "address of pageserver 1", get[[]schemas.Pageserver](f.cluster, "pageserver", "list")[0].API, "http://"+api.address)
}

func (f *fleet) runTheMainJob() {
	exercise(f.cluster)
	equal(f.t, "pages were read at the advertised address", f.hidden.passed.Load() > 0, true)
	moved := get[[]schemas.Operation](f.cluster, "op", "list")[0]
	equal(f.t, moved.URL+" is in the namespace", strings.HasPrefix(moved.URL, "http://ui.invalid/namespaces/elsewhere/"), true)
	stable := get[schemas.Branch](f.cluster, "branch", "show", "shop/child").URL
	equal(f.t, "the endpoint's URL", f.endpoint("shop/child").URL, stable)
	equal(f.t, "the stable URL names the agent's address", strings.Contains(stable, "@127.0.0.51:"), true)
	equal(f.t, "rows", ask[bool](f.t, stable, "SELECT count(*) > 0 FROM ledger"), true)
}

var leads = regexp.MustCompile(`(?m)^varve_controller_leader(\{.*\})? 1$`)

func (s *served) leads() bool { return leads.MatchString(scrape(s.f.t, s.url())) }

func (f *fleet) leader() (leader, follower *served) {
	eventually(f.t, "one controller leads", func() bool {
		if leader, follower = f.controllers[0], f.controllers[1]; !leader.leads() {
			leader, follower = follower, leader
		}
		return leader.leads() && !follower.leads()
	})
	return leader, follower
}

// A failover needs the heartbeats and the reconciler of the controller that is left, its
// grants, and the worker that is left.
func (f *fleet) loseAControllerAndAWorker() {
	writes := startLedger(f.t, f.endpoint("shop/main").URL)
	leader, _ := f.leader()
	from := f.partition().Node
	lost := []*served{leader, f.workers[0], f.pageservers[from-1]}
	for _, s := range lost {
		s.kill()
	}
	eventually(f.t, "the tenant has failed over", func() bool { return f.partition().Node != from })
	writes.advance()
	writes.requireUndisturbed()
	f.do("branch", "create", "shop/after")
	writes.verify(f.cluster, "shop/after")
	for _, s := range lost {
		s.start()
	}
	awaitReady(lost...)
}

func (f *fleet) freezeTheLeader() {
	leader, follower := f.leader()
	thaw := f.freeze(leader.cmd.Process.Pid)
	f.do("branch", "create", "shop/meanwhile")
	eventually(f.t, "the other controller leads", follower.leads)
	thaw()
	leader.awaitLog("lost_session=true")
	now, _ := f.leader()
	equal(f.t, "leader", now.name, follower.name)
}

// terminate requires that each process ends well within the time that SIGTERM gives it.
func (f *fleet) terminate(all ...*served) {
	f.t.Helper()
	deadline := time.Now().Add(10 * time.Second)
	for _, s := range all {
		signal(f.t, s.cmd.Process.Pid, syscall.SIGTERM)
	}
	for _, s := range all {
		equal(f.t, "status of "+s.name, s.exit(deadline), 0)
	}
}

func (f *fleet) flushOnSIGTERM() {
	url := f.endpoint("shop/main").URL
	run(f.t, url, "CREATE TABLE flushed AS SELECT 42 AS answer")
	written := ask[int64](f.t, url, "SELECT (pg_current_wal_flush_lsn() - '0/0')::bigint")
	main := get[schemas.Branch](f.cluster, "branch", "show", "shop/main")
	stored := func() bool {
		return ask[bool](f.t, f.catalog.URL, "SELECT lsn >= $2 FROM remote_consistent_lsns WHERE timeline_id = $1", main.ID, written)
	}
	f.restart("shop/main") // It starts from the pageserver, which has therefore ingested the table.
	equal(f.t, "stored before the signal", stored(), false)
	holder := f.pageservers[f.partition().Node-1]
	f.terminate(holder)
	equal(f.t, "stored after the signal", stored(), true)
	holder.start()
	awaitReady(holder)
}

func (f *fleet) rebuildTheCatalog() {
	f.addNamespace("afresh")
	writes := startLedger(f.t, f.endpoint("shop/main").URL)
	f.terminate(f.controlPlane()...)
	writes.advance()
	writes.requireUndisturbed()
	run(f.t, f.catalog.URL, "CREATE DATABASE rebuilt")
	f.secret("catalog", strings.Replace(f.catalog.URL, "/postgres?", "/rebuilt?", 1))
	f.control = append(f.control, "VARVE_TEMPORAL_NAMESPACE=afresh")
	for _, s := range f.controlPlane() {
		s.start()
	}
	awaitReady(f.controlPlane()...)
	eventually(f.t, "the safekeepers have registered again", func() bool {
		known, _ := harness.JSON[[]schemas.Safekeeper](f.CLI, "safekeeper", "list")
		return len(known) == len(f.safekeepers)
	})
	f.do("recover")
	awaitReady(f.nodes()...)
	writes.verify(f.cluster, "shop/main")
	f.do("relocate", "shop", "--to", fmt.Sprint(f.otherPageserver()))
}

func (f *fleet) stopWhileAllElseHangs() {
	writes := startLedger(f.t, f.endpoint("shop/main").URL)
	f.store.mode.Store(wireHung)
	frozen := slices.Concat(f.controllers, f.safekeepers[1:])
	for _, s := range frozen {
		f.freeze(s.cmd.Process.Pid)
	}
	f.terminate(slices.Concat(f.pageservers, f.safekeepers[:1], f.workers, []*served{f.agent})...)
	writes.stop()
	mounts, err := os.ReadFile("/proc/self/mounts")
	must(f.t, err)
	equal(f.t, "a mount is left", strings.Contains(string(mounts), f.root), false)
	for _, s := range frozen {
		signal(f.t, s.cmd.Process.Pid, syscall.SIGCONT)
	}
	f.terminate(frozen...)
}
