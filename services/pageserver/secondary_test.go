package pageserver

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/rest"
)

func TestSecondaryWarmsUpFromItsHoldersHeatmap(t *testing.T) {
	c := newCluster(t)
	holder, secondary := c.start(1), c.start(2)
	c.attach(holder)
	c.load(holder, "SELECT 1")
	c.must(secondary.SetLocation(t.Context(), schemas.Location{Partition: thePartition, Count: 1, Mode: schemas.Secondary, Ballot: 1, Holder: holder.API}))
	fake.Eventually(t, "it is warm", func() bool {
		warmths, err := secondary.Warmths(t.Context())
		c.must(err)
		return warmths[0].Partition == thePartition && warmths[0].Done && warmths[0].Bytes > 0
	})
	c.must(holder.SetSafekeepers(t.Context(), thePartition, mainID, schemas.SafekeeperRoute{Generation: 2, Nodes: []schemas.Node{{ID: 4}}}))
	c.wantError(secondary.SetSafekeepers(t.Context(), thePartition, mainID, fake.Route), schemas.CodeUnavailable, "not loaded")
}

func TestReadinessShowsAStoreThatFails(t *testing.T) {
	c, root := newCluster(t), t.TempDir()
	store, err := objectstore.Open(t.Context(), root)
	c.must(err)
	c.watched = store
	api := rest.NewClient(c.start(1).API, "")
	ready := func() error {
		_, err := rest.Call[rest.None](t.Context(), api, http.MethodGet, "/readyz", nil)
		return err
	}
	fake.Eventually(t, "it is ready", func() bool { return ready() == nil })
	c.must(os.Remove(root))
	c.wantError(store.Put(t.Context(), "key", strings.NewReader("")), schemas.CodeUnavailable, "is gone")
	c.wantError(ready(), schemas.CodeUnavailable, "the object store")
}
