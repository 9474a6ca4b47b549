package activities

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestWarmestSecondaryTakesOver(t *testing.T) {
	ok := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	c, err := catalog.Open(t.Context(), schemas.Secret(pgtest.Start(t, "fsync=off").URL))
	ok(err)
	defer c.Close()
	ok(c.Migrate(t.Context()))
	var batch []catalog.Partition
	for range 2 {
		batch = append(batch, catalog.Partition{Ref: schemas.PartitionRef{Tenant: schemas.NewTenantID()}, Node: 1, RouteNode: 1, Secondaries: []schemas.NodeID{3, 4}})
	}
	var hang atomic.Bool
	for id := schemas.NodeID(1); id <= 4; id++ {
		node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if hang.Load() {
				<-r.Context().Done()
			}
			_ = json.NewEncoder(w).Encode([]pageserver.PartitionWarmth{
				{Partition: batch[0].Ref, Warmth: pageserver.Warmth{Bytes: int64(id)}},
				{Partition: batch[1].Ref, Warmth: pageserver.Warmth{Bytes: int64(100 - id)}},
			})
		}))
		defer node.Close()
		ok(c.Register(t.Context(), schemas.RolePageserver, schemas.Node{ID: id, API: node.URL}))
	}
	expect := func(timeout time.Duration, first, second schemas.NodeID) {
		t.Helper()
		defer func(usual time.Duration) { warmthTimeout = usual }(warmthTimeout)
		warmthTimeout = timeout
		targets, err := New(c, "token").successors(t.Context(), 1, batch)
		if err != nil || targets[batch[0].Ref] != first || targets[batch[1].Ref] != second {
			t.Errorf("got %v (%v), want %d and %d", targets, err, first, second)
		}
	}
	expect(time.Minute, 4, 3)
	hang.Store(true)
	expect(time.Millisecond, 3, 4) // By load, but still not the node that has nothing.
}
