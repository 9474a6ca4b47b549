package catalog_test

import (
	"testing"

	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestALockHasOneHolderAndEndsWithItsSession(t *testing.T) {
	t.Parallel()
	first := fixture.NewCluster(t, pgtest.Start(t))
	second, err := catalog.Open(t.Context(), first.URL)
	fixture.Must(t, err)
	defer second.Close()
	try := func(c *catalog.Catalog, name string, want bool) *catalog.Lock {
		t.Helper()
		lock, err := c.TryLock(t.Context(), name)
		if fixture.Must(t, err); (lock != nil) != want {
			t.Fatalf("lock %s taken: %v", name, !want)
		}
		return lock
	}

	a := try(first.Catalog, "a", true)
	try(first.Catalog, "a", false)
	try(second, "a", false)
	b := try(second, "b", true)
	a.Unlock()
	try(second, "a", true)

	fixture.Exec(t, first.URL, `SELECT pg_terminate_backend(pid, 60000) FROM pg_locks WHERE locktype = 'advisory'`)
	<-b.Held().Done()
	try(second, "b", true)
	b.Unlock() // It is late, and must not free the lock of the next holder.
	try(first.Catalog, "b", false)
	try(first.Catalog, "a", true)
}
