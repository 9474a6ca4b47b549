package worker

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	keeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

func TestRecoveryLeavesTheNextOneWhatItNeeds(t *testing.T) {
	r := newRuin(t)
	for name, test := range map[string]func(*ruin){
		"PassedTxnsStaySpared":         passedTxnsStaySpared,
		"HeirIsFilledBeforeItIsStored": heirIsFilledBeforeItIsStored,
		"OvertakenFillHoldsNoElection": overtakenFillHoldsNoElection,
	} {
		t.Run(name, func(t *testing.T) {
			r.afresh(t)
			test(r)
		})
	}
}

func passedTxnsStaySpared(r *ruin) {
	l := r.bury("shop", 3)
	r.commit(l, 10, 1, 2, 3)
	passed := r.sealMore(l, 6, 4)
	r.removeLayer(passed)
	again := func() {
		r.loseCatalog()
		r.ok(r.recover(""))
		r.ok(r.execute(schemas.WorkflowVacuum, `{}`, nil))
	}
	for range 3 {
		again()
		same(r.t, "objects of the damaged txn", len(r.store.Keys(fmt.Sprintf("tenants/%s/0/6/", l.Tenant))), len(passed)-1)
		same(r.t, "notes", len(r.report(l).Notes), 1)
	}
	r.ok(r.store.Delete(r.t.Context(), passed))
	again()
	same(r.t, "notes once it is removed", len(r.report(l).Notes), 0)
}

// The next recovery takes the log of any heir that the partitions have for whole.
func heirIsFilledBeforeItIsStored(r *ruin) {
	ctx, l := r.t.Context(), r.bury("shop", 3)
	r.commit(l, 8, 1)
	r.onFork.Store(new(func() error { return schemas.Errorf(schemas.CodeConflict, "the disk is full") }))
	r.fails(r.recover(""), "the disk is full")
	unrecovered, err := r.catalog.UnrecoveredTenants(ctx)
	r.ok(err)
	same(r.t, "the tenants that pageservers keep", fmt.Sprint(unrecovered), fmt.Sprint([]schemas.TenantID{l.Tenant}))

	id, err := schemas.ParseTimelineID(r.value(`SELECT replace(heir::text, '-', '') FROM timelines WHERE heir IS NOT NULL`))
	r.ok(err)
	heir, err := r.catalog.Timeline(ctx, schemas.TimelineRef{Tenant: l.Tenant, Timeline: id})
	r.ok(err)
	route, err := r.catalog.SafekeeperRoute(ctx, heir.Configuration)
	r.ok(err)
	proposer, err := keeper.Elect(ctx, keeper.ProposerConfig{Timeline: heir.Ref, Route: route, Token: "token"})
	r.ok(err)
	proposer.Close()
	same(r.t, "the heir's head when a partition first hears of it", proposer.Start(), l.ends[8])

	r.loseCatalog()
	r.ok(r.recover(""))
	r.expectMain(l, 8, false)
}

// It would append the old WAL where the endpoint writes its own.
func overtakenFillHoldsNoElection(r *ruin) {
	ctx, l := r.t.Context(), r.bury("shop", 3)
	r.commit(l, 8, 1)
	r.sql(`UPDATE recovery SET run_id = 'late', rebuilding = true, epoch = 1`)
	r.sql(`INSERT INTO recovery_tenants (id) VALUES ($1)`, l.Tenant)
	stalled, release, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	resume := sync.OnceFunc(func() { close(release) })
	defer resume()
	var seen atomic.Bool
	r.store.On(func(verb, key string) error {
		if verb == "LIST" && strings.HasPrefix(key, fmt.Sprint("wal/", l.TimelineRef)) && !seen.Swap(true) {
			close(stalled)
			<-release
		}
		return nil
	})
	go func() {
		steps := activities.New(r.catalog, "token", activities.WithStore(r.store))
		ended <- steps.RecoverTenant(ctx, activities.RecoveryTerms{Run: "late"}, l.Tenant)
	}()
	select {
	case <-stalled:
	case err := <-ended:
		r.t.Fatal("the attempt filled no heir: ", err)
	}
	r.ok(r.recover(""))
	main := r.expectMain(l, 8, false)
	route, err := r.catalog.SafekeeperRoute(ctx, main.Configuration)
	r.ok(err)
	endpoint, err := keeper.Elect(ctx, keeper.ProposerConfig{Timeline: main.Ref, Route: route, Token: "token"})
	r.ok(err)
	defer endpoint.Close()
	resume()
	r.fails(<-ended, "a later recovery has taken over")
	_, err = endpoint.Head(ctx)
	r.ok(err)
}
