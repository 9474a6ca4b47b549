package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	neturl "net/url"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// disaster is a cluster whose catalog is lost twice, the second time with all but the bucket.
type disaster struct {
	*cluster
	store  string
	ledger *ledger
	logins []*neturl.Userinfo // All that main's URLs have ever had.
	notes  map[string]string  // What each other branch must hold.
	tenant schemas.Tenant
	tree   []schemas.Branch
}

const readNotes = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes"

func TestScenarioLostCatalogIsRecovered(t *testing.T) {
	d := &disaster{cluster: newCluster(t), store: t.TempDir(), notes: map[string]string{}}
	d.Env = append(d.Env, "VARVE_OFFLOAD_AFTER=200ms")
	d.up("--store", d.store)
	d.populate()
	d.loseCatalog()
	d.loseAllButTheBucket()
}

func (d *disaster) populate() {
	d.do("tenant", "create", "shop")
	d.do("tenant", "delete", "shop") // Its objects stay, and its name is taken again.
	d.do("tenant", "create", "shop", "--secondaries=2")
	d.do("tenant", "set", "shop", "pitr=3d")
	url := d.endpoint("shop/main").URL
	run(d.t, url, "CREATE TABLE notes (id serial PRIMARY KEY, body text)", "INSERT INTO notes (body) VALUES ('main')")
	d.notes["main"] = "main"
	d.do("branch", "create", "shop/doomed")
	d.do("branch", "delete", "shop/doomed")
	d.do("branch", "create", "shop/dev")
	d.notes["dev"] = "main"
	d.write("dev", "mistake")
	d.do("branch", "reset", "shop/dev", "--keep-as", "dev/before")
	d.notes["dev"], d.notes["dev/before"] = "main", "main mistake"
	d.write("dev", "fresh")
	d.ledger = startLedger(d.t, url)
	d.remember(url)
	d.tenant, d.tree = d.describe()

	result := d.Try("recover")
	if result.Status != 0 || !strings.Contains(result.Stdout, "Nothing to recover") {
		d.t.Fatalf("on a healthy catalog: %+v", result)
	}
	equal(d.t, "the URL after a recovery of nothing", d.endpoint("shop/main").URL, url)
}

func (d *disaster) loseCatalog() {
	d.ledger.advance()
	d.kill(schemas.RoleCompute, 1) // In the middle of commits.
	d.ledger.stop()
	d.lose(false, "catalog-1", "temporal-1")
	thin := d.tree[slices.IndexFunc(d.tree, func(b schemas.Branch) bool { return b.Name == "dev/before" })]
	d.loseLog(thin, thin.Safekeepers[:2]...)
	before := d.files()
	d.up()
	d.requireGuard()

	// Safekeepers that are down are not given up.
	members := d.tree[0].Safekeepers[:2]
	for _, id := range members {
		d.kill(schemas.RoleSafekeeper, id)
	}
	d.refused("--safekeepers-gone", "recover", "--patience=0s")
	d.refused("varve recover", "tenant", "create", "shop")
	if after := d.files(); !isSubset(before, after) {
		d.t.Fatalf("files have gone or shrunk under the guard:\n%v\n%v", before, after)
	}

	// Those that are slow are waited for.
	killed := d.killWorkerAtEachStep()
	started := get[schemas.Started](d.cluster, "recover", "--no-wait", "--patience=5m")
	eventually(d.t, "the tenant's step runs", func() bool {
		return slices.ContainsFunc(get[schemas.Operation](d.cluster, "op", "show", string(started.ID)).Steps,
			func(s schemas.Step) bool { return strings.HasSuffix(s.Name, d.tenant.ID.String()) })
	})
	d.refused("a recovery is running", "recover")
	for _, id := range members {
		d.start(schemas.RoleSafekeeper, id)
	}
	d.do("op", "wait", string(started.ID))
	requireKills(d.t, killed(), "Recover", "BeginRecovery AwaitNodes PendingTenants RecoverTenant EndRecovery")

	tenant, tree := d.describe()
	for i, branch := range tree {
		if d.tree[i].ID == thin.ID { // Its last commit is on one safekeeper alone.
			equal(d.t, "a branch with no quorum has a new timeline", branch.ID != thin.ID, true)
			continue
		}
		equal(d.t, branch.Name+"'s id", branch.ID, d.tree[i].ID)
		equal(d.t, branch.Name+"'s safekeepers", fmt.Sprint(branch.Safekeepers), fmt.Sprint(d.tree[i].Safekeepers))
	}
	equal(d.t, "the ballot's epoch", schemas.TxnID(tenant.Partitions[0].Ballot).Epoch(), 1)
	d.verify()
}

func (d *disaster) loseAllButTheBucket() {
	d.do("tenant", "compact", "shop")
	past, pastNotes := get[schemas.Branch](d.cluster, "branch", "show", "shop/main").LSN, d.notes["main"]
	d.write("main", "offloaded")
	d.ledger.resumeAfterStop(d.endpoint("shop/main").URL)
	uploaded := d.notes["dev"]
	d.write("dev", "lost")
	dev := get[schemas.Branch](d.cluster, "branch", "show", "shop/dev")
	d.do("endpoint", "stop", "shop/main")
	d.awaitOffload("shop/main")

	d.lose(true, ".")
	d.loseLog(dev)
	d.notes["dev"] = uploaded
	if notice := d.upDetached().Notice; !strings.Contains(notice, "`varve recover`") {
		d.t.Fatalf("a new cluster on the old store says %q", notice)
	}
	for name, branch := range d.recover() {
		if branch.Complete || branch.OldID == (schemas.TimelineID{}) || name == "dev" && branch.LSN >= dev.LSN || name == "main" && branch.LSN <= branch.Uploaded {
			d.t.Errorf("with only the bucket: %+v", branch)
		}
	}
	d.verify()

	d.do("branch", "create", "shop/past", "--at", past.String())
	equal(d.t, "a point before the recovery", ask[string](d.t, d.endpoint("shop/past").URL, readNotes), pastNotes)
	equal(d.t, "its parent", get[schemas.Branch](d.cluster, "branch", "show", "shop/past").Parent, "main")
	d.do("branch", "delete", "shop/past")

	// The timelines that lost their logs go with their branches.
	d.do("branch", "delete", "shop/dev")
	d.do("branch", "delete", "shop/dev/before")
	d.do("vacuum")
	folders, err := filepath.Glob(filepath.Join(d.store, "tenants/*/0/*/timelines/*"))
	must(d.t, err)
	timelines := map[string]bool{}
	for _, folder := range folders {
		timelines[filepath.Base(folder)] = true
	}
	equal(d.t, "timelines in the store: main, and the one before it", len(timelines), 2)
}

func (d *disaster) upDetached() (status local.Status) {
	d.down = func() error {
		err := d.Do("down")
		eventually(d.t, "the supervisor has exited", func() bool {
			args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", status.Supervisor))
			return len(args) == 0
		})
		return err
	}
	return get[local.Status](d.cluster, "up", "--detach", "--store", d.store, fmt.Sprint("--port=", d.port))
}

func (d *disaster) write(branch, note string) {
	d.t.Helper()
	run(d.t, d.endpoint("shop/"+branch).URL, "INSERT INTO notes (body) VALUES ('"+note+"')")
	d.notes[branch] += " " + note
}

func (d *disaster) remember(url string) *neturl.URL {
	parsed, err := neturl.Parse(url)
	must(d.t, err)
	d.logins = append(d.logins, parsed.User)
	return parsed
}

// resumeAfterStop commits a few more rows, which no layer holds.
func (l *ledger) resumeAfterStop(url string) {
	for range 5 {
		id := l.next.Add(1)
		run(l.t, url, fmt.Sprintf("INSERT INTO ledger VALUES (%d, repeat(md5('%[1]d'), 20))", id))
		l.acknowledged = append(l.acknowledged, id)
	}
}

// awaitOffload waits until every member knows that the store has the branch's head.
func (d *disaster) awaitOffload(name string) {
	branch := get[schemas.Branch](d.cluster, "branch", "show", name)
	for _, id := range branch.Safekeepers {
		member := safekeeper.New(schemas.Node{API: d.process(schemas.RoleSafekeeper, id).API}, d.settings().Token)
		eventually(d.t, "the WAL is offloaded", func() bool {
			status, err := member.Status(d.t.Context(), schemas.TimelineRef{Tenant: d.tenant.ID, Timeline: branch.ID})
			return err == nil && status.OffloadedLSN >= branch.LSN
		})
	}
}

// lose stops the cluster, and deletes folders of it. A crash leaves the pageservers no time to upload.
func (d *disaster) lose(crash bool, folders ...string) {
	if crash {
		d.kill(schemas.RolePageserver, d.partition().Node)
	}
	d.stop()
	for _, folder := range folders {
		must(d.t, os.RemoveAll(filepath.Join(d.Dir, folder)))
	}
}

// loseLog deletes a branch's WAL from the store, and from some safekeepers.
func (d *disaster) loseLog(branch schemas.Branch, members ...schemas.NodeID) {
	must(d.t, os.RemoveAll(filepath.Join(d.store, "wal", d.tenant.ID.String(), branch.ID.String())))
	for _, id := range members {
		must(d.t, filepath.WalkDir(filepath.Join(d.Dir, fmt.Sprint("safekeeper-", id)), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.Contains(path, branch.ID.String()) {
				return err
			}
			return cmp.Or(os.RemoveAll(path), fs.SkipAll)
		}))
	}
}

// files returns the sizes of the store's objects, the pageservers' layers and the safekeepers' segments.
func (d *disaster) files() map[string]int64 {
	sizes := map[string]int64{}
	nodes, _ := filepath.Glob(filepath.Join(d.Dir, "[ps]*er-?"))
	for _, root := range append(nodes, d.store) {
		must(d.t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			kept := strings.Contains(path, "__") || strings.HasPrefix(entry.Name(), "00000001") && root != d.store || strings.HasPrefix(path, d.store+"/tenants")
			if info, _ := os.Stat(path); err == nil && kept && info != nil && !info.IsDir() {
				sizes[path] = info.Size()
			}
			return nil
		}))
	}
	return sizes
}

func isSubset(part, whole map[string]int64) bool {
	return len(part) > 0 && !slices.ContainsFunc(slices.Collect(maps.Keys(part)), func(path string) bool { return whole[path] != part[path] })
}

func (d *disaster) refused(advice string, args ...string) {
	d.t.Helper()
	if result := d.Try(args...); result.Status != 1 || !strings.Contains(result.Stderr, advice) {
		d.t.Fatalf("varve %v should fail and name %q: %+v", args, advice, result)
	}
}

func (d *disaster) requireGuard() {
	for _, command := range []string{"status", "up"} {
		if result := d.Try(command); result.Status != 0 || !strings.Contains(result.Stdout, "`varve recover`") {
			d.t.Fatalf("varve %s: %+v", command, result)
		}
	}
	for _, command := range []string{"tenant list", "tenant create shop", "endpoint start shop/main", "vacuum", "scrub", "safekeeper scrub 1"} {
		d.refused("`varve recover`", strings.Fields(command)...)
	}
}

func (d *disaster) recover() map[string]schemas.BranchRecovery {
	report, branches := get[schemas.Recovery](d.cluster, "recover"), map[string]schemas.BranchRecovery{}
	equal(d.t, "tenants in the report", len(report.Tenants), 1)
	for _, branch := range report.Tenants[0].Branches {
		branches[branch.Name] = branch
	}
	equal(d.t, "branches in the report", len(branches), len(d.notes))
	return branches
}

func (d *disaster) describe() (schemas.Tenant, []schemas.Branch) {
	tenants := get[[]schemas.Tenant](d.cluster, "tenant", "list")
	equal(d.t, "tenants", len(tenants), 1)
	return tenants[0], get[[]schemas.Branch](d.cluster, "branch", "list", "shop")
}

// lasting leaves out what a recovery may change.
func lasting(tenant schemas.Tenant, tree []schemas.Branch) string {
	kept := []any{tenant.ID, tenant.Name, tenant.State, tenant.Settings, tenant.CreatedAt.UTC(), len(tenant.Partitions[0].Secondaries)}
	for _, b := range tree {
		kept = append(kept, []any{b.Name, b.State, b.Parent, b.StartLSN, b.OldHead, b.CreatedAt.UTC()})
	}
	text, _ := json.Marshal(kept)
	return string(text)
}

// verify runs vacuum first, so that it would show if that took something that is needed.
func (d *disaster) verify() {
	t := d.t
	equal(t, "the tenant and its branches", lasting(d.describe()), lasting(d.tenant, d.tree))
	d.do("vacuum")
	var scrubbed schemas.ScrubReport
	must(t, json.Unmarshal(get[schemas.Operation](d.cluster, "scrub").Result, &scrubbed))
	if clean := (schemas.ScrubReport{Tally: scrubbed.Tally, Garbage: scrubbed.Garbage}); !reflect.DeepEqual(scrubbed, clean) || scrubbed.Objects == 0 {
		t.Fatalf("scrub found %+v", scrubbed)
	}
	stored, _ := filepath.Glob(filepath.Join(d.store, "tenants/*/*/*/manifest.*"))
	if len(stored) != 1 {
		t.Fatalf("vacuum has left the manifests %v", stored)
	}

	for branch, want := range d.notes {
		url := d.endpoint("shop/" + branch).URL
		equal(t, branch, ask[string](t, url, readNotes), want)
		d.write(branch, "more")
		if branch != "main" && len(d.logins) > 1 { // With only the bucket.
			amcheck(t, url)
		}
	}
	d.ledger.verify(d.cluster, "shop/main")
	url := d.remember(d.endpoint("shop/main").URL)
	for _, url.User = range d.logins {
		equal(t, "who "+url.User.Username()+" acts as", ask[string](t, url.String(), "SELECT current_user::text"), "postgres")
	}
	equal(t, "main after a restart", ask[string](t, url.String(), readNotes), d.notes["main"])
}
