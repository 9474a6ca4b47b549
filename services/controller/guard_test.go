package controller

import (
	"context"
	"encoding/json"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pageserver/storetest"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestNewCatalogOverAUsedStoreRefusesEveryChange(t *testing.T) {
	cluster, store, ref := fixture.NewCluster(t, pgtest.Start(t, "fsync=off")), &storetest.Memory{}, schemas.PartitionRef{Tenant: schemas.NewTenantID()}
	_, err := storetest.Described{Partition: ref, Txn: 1}.Seal(t.Context(), store)
	must(t, err)
	listen := "127.0.0.1:" + freePorts(t, 1)[0]
	config := Config{Listen: listen, Token: fixture.Token, CatalogURL: cluster.URL, Temporal: unansweredAddress(t), Store: store}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- Run(ctx, config) }()
	defer func() { cancel(); must(t, <-ended) }()
	c := running{Client: client.New("http://"+listen, fixture.Token), t: t, url: "http://" + listen}
	c.await("GET /control/v1/tenant", http.StatusConflict)

	var description struct{ Paths map[string]map[string]any }
	_, _, document := c.curl("GET /openapi.json")
	must(t, json.Unmarshal([]byte(document), &description))
	refused := 0
	for path, methods := range description.Paths {
		for method := range methods {
			if method != "get" && !strings.Contains(path, "/operation") && !strings.Contains(path, "/recovery") {
				refused++
				c.expect(strings.ToUpper(method)+" "+regexp.MustCompile(`\{\w+\}`).ReplaceAllString(path, "1")+" {}", http.StatusConflict, "`varve recover`")
			}
		}
	}
	if refused < 10 {
		t.Errorf("only %d routes were tried", refused)
	}
	c.expect("GET /control/v1/recovery", http.StatusOK, `"catalog":"lost"`)
	c.expect(`POST /control/v1/recovery {"patience": "soon"}`, http.StatusBadRequest, "write a duration")

	// No node is told that it holds nothing, or that its txn is rejected.
	for _, role := range []schemas.Role{schemas.RolePageserver, schemas.RoleCompute} {
		node := schemas.Node{ID: 9, API: "http://" + unansweredAddress(t), Data: unansweredAddress(t)}
		if _, err := c.Register(t.Context(), role, node); !schemas.IsGuarded(err) {
			t.Errorf("a %s was answered %v", role, err)
		}
		_, err := cluster.FindNode(t.Context(), role, 9)
		must(t, err)
	}
	_, err = c.CommitTxn(t.Context(), schemas.CommitTxn{Partition: ref, Node: 1, Manifest: schemas.ManifestRef{Txn: 2, Key: "k", SHA256: "h"}})
	fixture.Refused(t, err, schemas.CodeUnavailable, "`varve recover`")
	_, err = c.Route(t.Context(), ref.Tenant)
	fixture.Refused(t, err, schemas.CodeUnavailable, "`varve recover`")
}
