package recovery

import (
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pageserver/storetest"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// guarded is a catalog whose tenant shop has committed txn 1, and has txn 2 open.
type guarded struct {
	*fixture.Cluster
	t     *testing.T
	store *storetest.Memory
	txn   storetest.Described
	first schemas.ManifestRef
}

func newGuarded(t *testing.T, server *pgtest.Server) *guarded {
	g := &guarded{Cluster: fixture.NewCluster(t, server), t: t, store: &storetest.Memory{}}
	Guard(g.Catalog, g.store, fixture.Token)
	main := g.AddTenant("shop")
	g.txn = storetest.Described{Partition: schemas.PartitionRef{Tenant: main.Ref.Tenant}, Timelines: []storetest.Timeline{
		{ID: main.Ref.Timeline, Origin: fixture.Origin, Consistent: fixture.Origin.Start},
	}}
	_, err := g.BeginTxn(t.Context(), schemas.BeginTxn{Partition: g.txn.Partition, Node: 1, Ballot: 1, Session: "s"})
	must(t, err)
	g.first = g.seal(1)
	g.commit(g.first)
	return g
}

func (g *guarded) seal(txn schemas.TxnID) schemas.ManifestRef {
	g.txn.Txn, g.txn.Base = txn, txn-1
	ref, err := g.txn.Seal(g.t.Context(), g.store)
	must(g.t, err)
	return ref
}

func (g *guarded) sealChild() {
	g.txn.Partition.Index, g.txn.Count = 1, 2
	g.seal(3)
}

func (g *guarded) commit(manifest schemas.ManifestRef) {
	consistent := map[schemas.TimelineID]schemas.LSN{g.txn.Timelines[0].ID: fixture.Origin.Start}
	if _, err := g.CommitTxn(g.t.Context(), schemas.CommitTxn{Partition: g.txn.Partition, Node: 1, Manifest: manifest, RemoteConsistent: consistent}); err != nil {
		g.t.Error(err)
	}
}

// prune has the WAL of one safekeeper begin at an LSN.
func (g *guarded) prune(oldest schemas.LSN) {
	g.Safekeepers[3].Answer(fmt.Sprintf("GET /v1/tenants/%s/timelines/%s", g.txn.Partition.Tenant, g.txn.Timelines[0].ID), safekeeper.Status{OldestLSN: oldest})
}

func (g *guarded) sql(statement string) { fixture.Exec(g.t, g.URL, statement) }

// settled waits out a comparison that is slow.
func (g *guarded) settled() (err error) {
	fixture.Await(g.t, "the catalog is compared", func() bool {
		err = g.Admit(g.t.Context())
		return !schemas.Retryable(err)
	})
	return err
}

func TestGuardTellsALostOrOldCatalogFromASoundOne(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	for name, c := range map[string]struct {
		then   func(*guarded)
		advice string
	}{
		"sound":                       {func(*guarded) {}, ""},
		"a txn sealed, not committed": {func(g *guarded) { g.seal(2) }, ""},
		"a tenant that is not vacuumed": {func(g *guarded) {
			g.seal(2)
			g.sql(`DELETE FROM timelines; UPDATE tenants SET state = 'deleted', deleted_at = now(); UPDATE partitions SET node = NULL`)
		}, ""},
		"a late upload of a forgotten tenant": {func(g *guarded) { g.store.Set(fmt.Sprintf("tenants/%s/0/3/timelines/a/b", theTenant), []byte{1}) }, ""},
		"a late manifest of a lost catalog's child": {func(g *guarded) {
			g.sql(fmt.Sprintf(`UPDATE partitions SET last_txn = %d`, schemas.Epoch(1).Base()+1))
			g.sealChild()
		}, ""},
		"a later child": {(*guarded).sealChild, "behind the object store, which holds tenant"},
		"a commit and a vacuum meanwhile": {func(g *guarded) {
			second := g.seal(2)
			g.store.On(func(verb, key string) error {
				if verb == "GET" && key == g.first.Key {
					g.commit(second)
					g.store.Set(key, nil)
				}
				return nil
			})
		}, ""},
		"new":                              {func(g *guarded) { g.sql(`TRUNCATE tenants CASCADE`) }, "the catalog is new"},
		"a later txn":                      {func(g *guarded) { g.seal(3) }, "txn 3 of partition"},
		"a later tenant":                   {func(g *guarded) { g.txn.Partition.Tenant = theTenant; g.seal(1) }, "behind the object store, which holds tenant"},
		"its commit is vacuumed":           {func(g *guarded) { g.seal(2); g.store.Set(g.first.Key, nil) }, "a commit of txn 2"},
		"WAL pruned up to its last commit": {func(g *guarded) { g.seal(2); g.prune(fixture.Origin.Start) }, ""},
		"WAL pruned past its last commit":  {func(g *guarded) { g.seal(2); g.prune(fixture.Origin.Start + 16<<20) }, "a commit of txn 2"},
		"a later branch": {func(g *guarded) {
			g.txn.Timelines = append(g.txn.Timelines, storetest.Timeline{ID: devID, Origin: fixture.Origin, Consistent: fixture.Origin.Start})
			g.seal(2)
		}, "a commit of txn 2"},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGuarded(t, server)
			if c.then(g); c.advice == "" {
				must(t, g.settled())
			} else {
				fixture.Refused(t, g.settled(), schemas.CodeConflict, c.advice, "`varve recover`")
			}
		})
	}

	t.Run("a store that cannot be read", func(t *testing.T) {
		g := newGuarded(t, server)
		g.store.On(func(string, string) error { return schemas.Errorf(schemas.CodeUnauthorized, "no access") })
		fixture.Refused(t, g.Admit(t.Context()), schemas.CodeUnavailable, "yet to be compared")
		g.store.On(nil)
		must(t, g.settled())
	})

	t.Run("a restore under a running controller", func(t *testing.T) {
		g := newGuarded(t, server)
		must(t, g.settled())
		var requests atomic.Int32
		g.store.On(func(string, string) error { requests.Add(1); return nil })
		g.seal(3)
		requests.Store(0)
		if must(t, g.Admit(t.Context())); requests.Load() != 0 {
			t.Error("the store was read again for the same catalog")
		}
		server.Stop(t)
		server.Start(t)
		fixture.Refused(t, g.settled(), schemas.CodeConflict, "behind")
	})
}
