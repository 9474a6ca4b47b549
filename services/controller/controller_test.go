package controller

import (
	"net/http"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

const shop = "/control/v1/tenant/shop"

// None of this has a Temporal to talk to.
func TestWithoutTemporal(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	for name, test := range map[string]func(*testing.T, running, *fixture.Cluster){
		"bad input is refused before a workflow starts": badInput,
		"routes take names, ids and slashes":            lookups,
		"a branch shows what its nodes can tell":        showBranch,
		"nodes register and commit":                     upcalls,
	} {
		t.Run(name, func(t *testing.T) {
			cluster := fixture.NewCluster(t, server)
			cluster.AddTenant("shop")
			cluster.AddBranch("shop", "feature/JIRA-12_fix", 1, 2, 3)
			c := startController(t, cluster.URL, unansweredAddress(t))
			c.await("GET "+shop, http.StatusOK)
			test(t, c, cluster)
		})
	}
}

func badInput(t *testing.T, c running, _ *fixture.Cluster) {
	for _, bad := range []struct {
		line   string
		status int
		says   string
	}{
		{`POST /control/v1/tenant {"name": "shop"}`, 409, "already exists"},
		{`POST /control/v1/tenant {"name": "a b"}`, 400, "cannot name a tenant"},
		{`POST /control/v1/tenant {"name": "new", "partitons": 1}`, 400, "partitons"},
		{`POST /control/v1/tenant {"name": "new", "partitions": 3}`, 400, "3 partitions"},
		{`POST /control/v1/tenant {"name": "new", "secondaries": 2}`, 400, "at most 1"},
		{`POST /control/v1/tenant {"name": "new", "secondaries": -1}`, 400, "0 or more"},
		{`POST /control/v1/tenant {"name"`, 400, "body"},
		{`POST /control/v1/tenant`, 400, "body is required"},
		{`DELETE /control/v1/tenant/shpo`, 404, "tenants: shop"},
		{`GET /control/v1/tenant/%00`, 404, "tenants: shop"},
		{`POST ` + shop + `/relocate {"to": 1}`, 409, "already on pageserver 1"},
		{`POST ` + shop + `/relocate {"to": "1"}`, 409, "already on pageserver 1"},
		{`POST ` + shop + `/relocate {"to": 9}`, 404, "pageservers: 1, 2"},
		{`POST ` + shop + `/relocate {"to": "two"}`, 400, "not a node id"},
		{`POST ` + shop + `/relocate {"to": 2, "partition": 1}`, 404, "no partition 1"},
		{`POST ` + shop + `/relocate {}`, 400, "required property to"},
		{`POST ` + shop + `/timeline {"name": "main"}`, 409, "already exists"},
		{`POST ` + shop + `/timeline {"name": "a..b"}`, 400, "cannot name a branch"},
		{`POST ` + shop + `/timeline {"name": "dev", "at": "12"}`, 400, "not an LSN"},
		{`POST ` + shop + `/timeline {"name": "dev", "from": "mian"}`, 404, "feature/JIRA-12_fix, main"},
		{`POST ` + shop + `/timeline/main`, 400, "no route"},
		{`DELETE ` + shop + `/timeline/main`, 409, "first branch"},
		{`DELETE ` + shop + `/timeline/%2E%2E`, 404, "no branch"},
		{`DELETE ` + shop + `/timeline/feature/JIRA-12_fix/`, 404, "no branch"},
		{`GET ` + shop + `/timeline/main/endpoint`, 404, "no endpoint"},
		{`GET ` + shop + `/txn?limt=1`, 400, "limt"},
		{`GET /control/v1/node/0`, 400, "not a node id"},
		{`GET /control/v1/safekeepers/4`, 404, "safekeepers: 1, 2, 3"},
		{`GET /control/v1/operation/x?wait=soon`, 400, "30s"},
		{`GET /control/v1/nothing`, 404, "no route"},
		{`POST /upcall/v1/register/worker {"id": 1}`, 400, "does not register"},
		{`POST /upcall/v1/register/compute {"id": 1, "api": "nowhere"}`, 400, "http://HOST:PORT"},
	} {
		c.expect(bad.line, bad.status, bad.says)
	}
	_, err := client.New(c.url, "wrong").Tenants(t.Context())
	fixture.Refused(t, err, schemas.CodeUnauthorized)
	_, err = c.DeleteBranch(t.Context(), schemas.DeleteBranchInput{Tenant: "shop"})
	fixture.Refused(t, err, schemas.CodeInvalid, "empty")
}

func lookups(t *testing.T, c running, _ *fixture.Cluster) {
	tenant, err := c.Tenant(t.Context(), "shop")
	must(t, err)
	branches, err := c.Branches(t.Context(), tenant.ID.String())
	must(t, err)
	if len(branches) != 2 || branches[1].Parent != "main" {
		t.Fatalf("the branches are %+v", branches)
	}
	for _, name := range []string{"feature/JIRA-12_fix", "feature%2FJIRA-12_fix", branches[1].ID.String() + "/"} {
		c.expect("GET "+shop+"/timeline/"+name, 200, `"parent":"main"`)
	}
	c.expect("POST "+shop+"/timeline/feature/JIRA-12_fix/endpoint", 200, `"state":"running"`)
	c.expect("GET /control/v1/endpoint", 200, `"branch":"feature/JIRA-12_fix"`)
	c.expect("DELETE "+shop+"/timeline/feature/JIRA-12_fix/endpoint", 204, "")
	c.expect("GET /control/v1/endpoint", 200, "[]")
	c.expect("GET "+shop+"/txn", 200, "[]")
	c.expect("GET /control/v1/tenant", 200, `"partitions":[{"index":0,"ballot":1,"node":1,"secondaries":[2]}]`)
	c.expect("GET /control/v1/node", 200, `"attached":1,"secondary":0`)
	c.expect("GET /v1/control/node/2", 200, `"attached":0,"secondary":1`)
	c.expect("GET /control/v1/safekeepers/3", 200, `"timelines":2`)
	c.expect("GET /openapi.json", 200, "/control/v1/tenant/{tenant}/relocate")
}

func showBranch(t *testing.T, c running, cluster *fixture.Cluster) {
	ctx, name := t.Context(), "feature/JIRA-12_fix"
	endpoint, err := c.StartEndpoint(ctx, "shop", name)
	must(t, err)
	branch, err := c.Branch(ctx, "shop", name)
	must(t, err)
	tenant, err := cluster.FindTenant(ctx, "shop")
	must(t, err)
	login, direct := strings.CutSuffix(endpoint.URL, "127.0.0.1:6543/postgres")
	stable := login + cluster.Agent.Data + "/postgres?options=--varve.branch%3D" + tenant.ID.String() + "/" + name
	if branch.LSN != fixture.Head || branch.Warning != "" || branch.URL != stable || !direct {
		t.Fatalf("the branch is %+v, and its endpoint %+v", branch, endpoint)
	}
	cluster.Agent.Down.Store(true)
	branch, err = c.Branch(ctx, "shop", name)
	must(t, err)
	if branch.LSN != 0 || !strings.Contains(branch.Warning, "head is unknown") || len(branch.Safekeepers) != 3 || branch.URL != stable {
		t.Fatalf("without its agent, the branch is %+v", branch)
	}
}

func upcalls(t *testing.T, c running, cluster *fixture.Cluster) {
	ctx := t.Context()
	assignment, err := c.Register(ctx, schemas.RolePageserver, cluster.Pageservers[1].Node)
	must(t, err)
	if len(assignment.Locations) != 1 || assignment.Locations[0].Mode != schemas.Attached {
		t.Fatalf("the assignment is %+v", assignment)
	}
	ref := assignment.Locations[0].Partition
	grant, err := c.BeginTxn(ctx, schemas.BeginTxn{Partition: ref, Node: 1, Ballot: 1, Session: "a"})
	must(t, err)
	_, err = c.CommitTxn(ctx, schemas.CommitTxn{Partition: ref, Node: 1, Manifest: schemas.ManifestRef{Txn: grant.Txn, Key: "key", SHA256: "hash"}})
	must(t, err)
	_, err = c.BeginTxn(ctx, schemas.BeginTxn{Partition: ref, Node: 2, Ballot: 1, Session: "b"})
	fixture.Refused(t, err, schemas.CodeStale)
	must(t, c.AcknowledgeTxns(ctx, schemas.AcknowledgeTxns{Partition: ref, Node: 1, Through: 1}))
	c.expect("GET "+shop+"/txn", 200, `[{"id":1,"partition":0,"node":1,"state":"committed"},{"id":2,"partition":0,"node":1,"state":"open"}]`)
	if route, err := c.Route(ctx, ref.Tenant); err != nil || route.Partitions[0].Node != cluster.Pageservers[1].Node {
		t.Fatalf("the route is %+v, %v", route, err)
	}
}

func TestStartsAndStaysUpWithoutItsCatalog(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	server.Stop(t)
	c := startController(t, schemas.Secret(server.URL), unansweredAddress(t))
	for range 2 {
		c.expect("GET /control/v1/tenant", 503, "catalog")
		c.expect("GET /readyz", 503, "catalog")
		server.Start(t)
		c.await("GET /control/v1/tenant", http.StatusOK)
		server.Stop(t)
	}
	c.expect("GET /readyz", 503, "Temporal")
}

func TestRefusesANewerCatalog(t *testing.T) {
	t.Parallel()
	cluster := fixture.NewCluster(t, pgtest.Start(t))
	fixture.Exec(t, cluster.URL, `INSERT INTO goose_db_version (version_id, is_applied) VALUES (99999, true)`)
	err := Run(t.Context(), Config{Listen: "127.0.0.1:0", Token: fixture.Token, CatalogURL: cluster.URL, Temporal: unansweredAddress(t)})
	fixture.Refused(t, err, schemas.CodeConflict, "newer Varve")
}
