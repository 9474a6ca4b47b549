package safekeeper

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

func TestReadinessFollowsTheStoreAndCommitsDoNot(t *testing.T) {
	t.Parallel()
	store := filepath.Join(t.TempDir(), "store")
	must(t, os.WriteFile(store, nil, 0o600)) // No folder can take its place.
	c := newClusterWith(t, Config{Store: store, OffloadAfter: soon})
	await := func(want string) {
		t.Helper()
		c.eventually("readiness is "+want, func() bool {
			_, err := rest.Call[rest.None](c.ctx, rest.NewClient(c.members[0].node.API, ""), http.MethodGet, "/readyz", nil)
			return err == nil && want == "ok" || err != nil && strings.Contains(err.Error(), want)
		})
	}
	await("has not reached the object store")
	must(t, os.Remove(store))
	await("ok")

	must(t, os.Rename(store, store+".away"))
	must(t, os.WriteFile(store, nil, 0o600))
	c.commit(c.elect(c.route, nil), &waltest.Log{}, 1000)
	await("requests to the object store fail")
}
