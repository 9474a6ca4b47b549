package worker

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	keeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/recovery"
	"github.com/pgvarve/varve/services/pageserver/storetest"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

func TestRecover(t *testing.T) {
	r := newRuin(t)
	for name, test := range map[string]func(*ruin){
		"NoOtherWorkflowRunsBeforeIt":                     noOtherWorkflowRunsBeforeIt,
		"SplitTenantKeepsWhatItsPartitionsShare":          splitTenantKeepsWhatItsPartitionsShare,
		"QuorumKeepsItsTimeline":                          quorumKeepsItsTimeline,
		"SilentSafekeepersAreNotGivenUpUnasked":           silentSafekeepersAreNotGivenUpUnasked,
		"OldRecordsDoNotShowWhereNewWALGoes":              oldRecordsDoNotShowWhereNewWALGoes,
		"HalfRecoveredTenantIsFinishedLater":              halfRecoveredTenantIsFinishedLater,
		"LateAttemptLeavesARunningEndpointAlone":          lateAttemptLeavesARunningEndpointAlone,
		"DamagedTenantBlocksNoOther":                      damagedTenantBlocksNoOther,
		"StoreOutageLosesNoTxn":                           storeOutageLosesNoTxn,
		"VacuumReclaimsOldEpochsButSparesWhatWasPassed":   vacuumReclaimsOldEpochsButSparesWhatWasPassed,
		"EachRecoveryFencesAllBefore":                     eachRecoveryFencesAllBefore,
		"ManyTenantsTakeSeveralRuns":                      manyTenantsTakeSeveralRuns,
		"NewerOfTwoTenantsKeepsTheName":                   newerOfTwoTenantsKeepsTheName,
		"SoundCatalogIsNotChangedAndAnOldOneIsNotRebuilt": soundCatalogIsNotChangedAndAnOldOneIsNotRebuilt,
	} {
		t.Run(name, func(t *testing.T) {
			r.afresh(t)
			test(r)
		})
	}
	t.Run("SurvivesAFaultAtEachStep", func(t *testing.T) {
		steptest.Sweep(t, func(t *testing.T, fault *steptest.Fault) {
			r.afresh(t)
			l := r.bury("shop", 3)
			r.commit(l, 8, 1)
			if err := r.execute(schemas.WorkflowRecover, `{}`, fault); fault.Kind == steptest.None || fault.Kind == steptest.LostReply {
				r.ok(err)
			} else if r.catalog.Admit(t.Context()) != nil {
				r.ok(r.recover(""))
			}
			fault.RunLate()
			r.expectMain(l, 8, false)
			r.expectRows(`SELECT state FROM timelines`, "ready retired")
		})
	})
}

func noOtherWorkflowRunsBeforeIt(r *ruin) {
	r.bury("shop", 3)
	before := r.store.Keys("")
	for name, input := range map[schemas.WorkflowName]string{
		schemas.WorkflowCreateTenant: `{"name": "shop"}`, schemas.WorkflowVacuum: `{}`, schemas.WorkflowScrub: `{}`,
	} {
		r.fails(r.execute(name, input, nil), "`varve recover`")
	}
	r.fails(r.recover(`, "safekeeper_gone": true`), "there is no field")
	r.expectRows(`SELECT name FROM tenants`, "")
	same(r.t, "the store is as it was", slices.Equal(r.store.Keys(""), before), true)
}

func quorumKeepsItsTimeline(r *ruin) {
	plain, joint, down := r.bury("plain", 3), r.bury("joint", 3), r.bury("down", 3)
	r.commit(plain, 10, 1, 2)
	r.commit(joint, 9, 1, 2, 4)
	r.configure(joint, schemas.Configuration{Generation: 3, Members: []schemas.NodeID{1, 2, 3}, NewMembers: []schemas.NodeID{1, 2, 4}}, 4)
	r.commit(down, 8, 1, 2, 3)
	r.ok(r.recover(""))
	same(r.t, "the timeline", r.expectMain(plain, 10, true).Ref, plain.TimelineRef)
	same(r.t, "the configuration", fmt.Sprint(r.expectMain(joint, 9, true).Configuration), "{3 [1 2 3] [1 2 4]}")
	r.expectRows(`SELECT op || node FROM pending_safekeeper_ops`, "create3 create3")

	// What only the silent member has heard of must not share a generation with what comes next.
	r.configure(down, schemas.Configuration{Generation: 3, Members: []schemas.NodeID{1, 2, 3}, NewMembers: []schemas.NodeID{1, 2, 4}}, 3)
	r.loseCatalog()
	r.silence(3)
	r.ok(r.recover(""))
	if main := r.expectMain(down, 8, true); main.Ref != down.TimelineRef || main.Configuration.Generation <= 3 {
		r.t.Errorf("with a member down: %+v", main)
	}
}

func silentSafekeepersAreNotGivenUpUnasked(r *ruin) {
	l := r.bury("shop", 3)
	r.commit(l, 7, 1)
	r.silence(3)
	before := r.store.Keys("")
	r.fails(r.recover(""), "--safekeepers-gone")
	r.fails(r.catalog.Admit(r.t.Context()), "not rebuilt yet")
	same(r.t, "the store is as it was", slices.Equal(r.store.Keys(""), before), true)
	r.ok(r.recover(`, "safekeepers_gone": true`))
	r.expectMain(l, 7, false)
	r.expectRows(`SELECT op || node FROM pending_safekeeper_ops`, "") // The old log may hold more than the heir got.
	r.expectRows(`SELECT timeline_id::text FROM deleted_timelines`, "")
	verdict, err := r.catalog.JudgeCopy(r.t.Context(), 3, l.TimelineRef, 2)
	r.ok(err)
	same(r.t, "the old log on a safekeeper that returns after all", verdict.Kind, catalog.OpDelete)
}

// The second partition holds records 4 to 6, which no log has any more.
func oldRecordsDoNotShowWhereNewWALGoes(r *ruin) {
	lost, stale := r.bury("lost", 3, 6), r.bury("stale", 3, 6)
	r.commit(stale, 4, 1, 2, 3) // A quorum, but of old copies.
	r.ok(r.recover(""))
	for l, records := range map[*relic]int{lost: 3, stale: 4} {
		main := r.expectMain(l, records, false)
		forks := r.forked(main.Ref)
		same(r.t, "partitions that made the heir", len(forks), 2)
		for _, fork := range forks {
			if fork.Parent != l.Timeline || fork.At != l.ends[3] || fork.Name != "main" || !fork.Record.Heir {
				r.t.Errorf("the heir was made as %+v", fork)
			}
		}
		p, err := r.catalog.Partition(r.t.Context(), schemas.PartitionRef{Tenant: l.Tenant, Index: 1})
		r.ok(err)
		grant, err := r.catalog.BeginTxn(r.t.Context(), schemas.BeginTxn{Partition: p.Ref, Node: p.Node, Ballot: p.Ballot, Session: "s"})
		r.ok(err)
		same(r.t, "safekeepers of the old timeline", len(grant.Safekeepers[l.Timeline].Nodes), 0)
		same(r.t, "the floor of GC", grant.Floors[l.Timeline], l.ends[3])

		// The heir has no floor until both partitions have committed it.
		next, err := r.catalog.CommitTxn(r.t.Context(), schemas.CommitTxn{
			Partition: p.Ref, Node: p.Node, Manifest: schemas.ManifestRef{Txn: grant.Txn, Key: "k", SHA256: "h"},
			RemoteConsistent: map[schemas.TimelineID]schemas.LSN{main.Ref.Timeline: l.ends[9]},
		})
		r.ok(err)
		same(r.t, "the floors", fmt.Sprint(next.Floors), fmt.Sprint(grant.Floors))
	}
}

func halfRecoveredTenantIsFinishedLater(r *ruin) {
	l := r.bury("shop", 3)
	r.commit(l, 8, 1)
	r.onFork.Store(new(func() error { return schemas.Errorf(schemas.CodeConflict, "the disk is full") }))
	r.fails(r.recover(""), "the disk is full")
	r.fails(r.catalog.WantEndpoint(r.t.Context(), l.TimelineRef), "tenant shop is creating")
	r.silence(1)
	r.fails(r.recover(""), "--safekeepers-gone")
	r.ok(r.catalog.Register(r.t.Context(), schemas.RoleSafekeeper, r.safekeepers[0]))
	r.ok(r.recover(""))
	r.expectMain(l, 8, false)
	r.expectRows(`SELECT state FROM timelines`, "ready retired")
}

// If it held an election, it would append the old WAL where the endpoint writes its own.
func lateAttemptLeavesARunningEndpointAlone(r *ruin) {
	ctx, l := r.t.Context(), r.bury("shop", 3)
	r.commit(l, 8, 1)
	r.sql(`UPDATE recovery SET run_id = 'late', rebuilding = true, epoch = 1`)
	r.sql(`INSERT INTO recovery_tenants (id) VALUES ($1)`, l.Tenant)
	stalled, release, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	r.onFork.Store(new(func() error { close(stalled); <-release; return nil }))
	go func() {
		steps := activities.New(r.catalog, "token", activities.WithStore(r.store))
		ended <- steps.RecoverTenant(ctx, activities.RecoveryTerms{Run: "late"}, l.Tenant)
	}()
	select {
	case <-stalled:
	case err := <-ended:
		r.t.Fatal("the attempt made no heir: ", err)
	}
	resume := sync.OnceFunc(func() { close(release) })
	defer resume()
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

func (r *ruin) folderOf(l *relic) []string { return r.store.Keys("tenants/" + l.Tenant.String()) }

func (r *ruin) removeLayer(keys []string) (restore func()) {
	key := keys[slices.IndexFunc(keys, func(key string) bool { return strings.Contains(key, "__") })]
	content := r.store.Content(key)
	r.store.Set(key, nil)
	return func() { r.store.Set(key, content) }
}

func damagedTenantBlocksNoOther(r *ruin) {
	sound, mended, abandoned := r.bury("sound", 3), r.bury("mended", 3), r.bury("abandoned", 3)
	r.commit(mended, 10, 1, 2, 3)
	restore := r.removeLayer(r.folderOf(mended))
	r.removeLayer(r.folderOf(abandoned))
	r.fails(r.recover(""), "cannot recover 2 tenants. The first is abandoned: no txn of partition 0 is whole")
	r.sql(`UPDATE recovery SET incarnation = ''`) // As a restart does.
	r.expectMain(sound, 3, false)
	same(r.t, "the outcome", r.report(mended).Outcome, schemas.TenantDamaged)
	before := r.folderOf(mended)
	r.ok(r.execute(schemas.WorkflowVacuum, `{}`, nil))
	same(r.t, "vacuum has left it alone", slices.Equal(r.folderOf(mended), before), true)

	restore()
	r.ok(r.store.Delete(r.t.Context(), r.folderOf(abandoned)))
	r.ok(r.recover(""))
	r.expectMain(mended, 10, true)
	r.expectRows(`SELECT name FROM tenants`, "mended sound")
}

func (r *ruin) sealMore(l *relic, txn schemas.TxnID, records int) []string {
	_, err := storetest.Described{Partition: schemas.PartitionRef{Tenant: l.Tenant}, Txn: txn, Base: 5, Name: l.Tenant.String()[:8], Timelines: []storetest.Timeline{
		{ID: l.Timeline, Name: "main", Origin: ruinOrigin, Consistent: l.ends[records]},
	}}.Seal(r.t.Context(), r.store)
	r.ok(err)
	return r.store.Keys(fmt.Sprintf("tenants/%s/0/%d/", l.Tenant, txn))
}

func storeOutageLosesNoTxn(r *ruin) {
	l := r.bury("shop", 3)
	newest := r.sealMore(l, 6, 9)
	r.store.On(func(verb, key string) error {
		if verb == "GET" && key == newest[len(newest)-1] {
			return schemas.Errorf(schemas.CodeUnavailable, "slow down")
		}
		return nil
	})
	r.fails(r.recover(""), "slow down")
	r.store.On(nil)
	r.ok(r.recover(""))
	r.expectMain(l, 9, false)
}

func vacuumReclaimsOldEpochsButSparesWhatWasPassed(r *ruin) {
	ctx, l, hit, deleted := r.t.Context(), r.bury("shop", 3), r.bury("hit", 3), r.bury("deleted", 3)
	r.commit(l, 10, 1, 2, 3)
	r.sealMore(l, 6, 4) // A zombie's.
	needed := slices.DeleteFunc(r.sealMore(l, 7, 5), func(key string) bool { return strings.Contains(key, "manifest") })
	passed := r.sealMore(hit, 6, 4)
	r.removeLayer(passed)
	r.ok(recovery.MarkDeleted(ctx, r.store, deleted.Tenant))
	live := fmt.Sprintf("wal/%s/segment", l.TimelineRef)
	spared := fmt.Sprintf("wal/%s/%s/segment", hit.Tenant, schemas.NewTimelineID()) // Its branch may have been in the txn that is not whole.
	for _, key := range []string{live, spared, fmt.Sprintf("wal/%s/%s/segment", l.Tenant, schemas.NewTimelineID()), fmt.Sprintf("wal/%s/segment", deleted.TimelineRef)} {
		r.store.Set(key, []byte{1})
	}
	r.ok(r.recover(""))
	r.store.Set(fmt.Sprintf("tenants/%s/0/8/timelines/late", l.Tenant), []byte{1})
	r.ok(r.execute(schemas.WorkflowVacuum, `{}`, nil))

	p, err := r.catalog.Partition(ctx, schemas.PartitionRef{Tenant: l.Tenant})
	r.ok(err)
	same(r.t, "what is left", fmt.Sprint(r.folderOf(l)), fmt.Sprint(append([]string{p.Committed.Key}, needed...)))
	same(r.t, "the WAL that is left", fmt.Sprint(r.store.Keys("wal/")), fmt.Sprint(slices.Sorted(slices.Values([]string{live, spared}))))
	same(r.t, "objects of the deleted tenant", len(r.folderOf(deleted)), 0)
	same(r.t, "objects of the txn that was passed over", len(r.store.Keys(fmt.Sprintf("tenants/%s/0/6/", hit.Tenant))), len(passed)-1)
	r.ok(r.execute(schemas.WorkflowScrub, `{}`, nil))
}

func eachRecoveryFencesAllBefore(r *ruin) {
	ctx, l := r.t.Context(), r.bury("shop", 3)
	r.commit(l, 10, 1, 2, 3)
	last := catalog.Partition{Node: 1, Ballot: 1_000_000, Revision: 1_000_000, Committed: schemas.ManifestRef{Txn: 5, Key: "k", SHA256: "h"}}
	for epoch := schemas.Epoch(1); epoch <= 2; epoch++ {
		r.loseCatalog()
		r.ok(r.recover(""))
		p, err := r.catalog.Partition(ctx, schemas.PartitionRef{Tenant: l.Tenant})
		r.ok(err)
		if p.Committed.Txn.Epoch() != epoch || p.Ballot <= last.Ballot+1_000_000 || p.Revision <= last.Revision+1_000_000 {
			r.t.Fatalf("after %+v comes %+v", last, p)
		}
		_, err = r.catalog.BeginTxn(ctx, schemas.BeginTxn{Partition: p.Ref, Node: p.Node, Ballot: last.Ballot, Session: "old"})
		same(r.t, "an old ballot", schemas.CodeOf(err), schemas.CodeStale)
		last.Committed.Txn++
		_, err = r.catalog.CommitTxn(ctx, schemas.CommitTxn{Partition: p.Ref, Node: p.Node, Manifest: last.Committed})
		same(r.t, "an old txn", schemas.CodeOf(err), schemas.CodeStale)
		last = p
	}

	// So does each run, and each attempt within it.
	r.sql(`UPDATE recovery_tenants SET outcome = 'waiting'`)
	var attempts []catalog.Attempt
	for _, run := range []catalog.ClaimID{"first", "second", "second"} {
		_, err := r.catalog.BeginRecovery(ctx, catalog.Holder{ID: run}, catalog.Finding{State: schemas.CatalogSound}, 0, nil)
		r.ok(err)
		attempt, _, err := r.catalog.AttemptTenant(ctx, run, l.Tenant)
		r.ok(err)
		attempts = append(attempts, attempt)
	}
	r.fails(r.catalog.FinishTenant(ctx, attempts[0], nil, nil), "a later recovery has taken over")
	r.fails(r.catalog.CheckAttempt(ctx, attempts[1]), "another attempt")
	r.ok(r.catalog.CheckAttempt(ctx, attempts[2]))
}

func manyTenantsTakeSeveralRuns(r *ruin) {
	const tenants = 520
	l := r.bury("shop", 3)
	for range tenants {
		id := schemas.NewTenantID()
		r.store.Set(fmt.Sprintf("tenants/%s/0/1/layer", id), []byte{1})
		r.ok(recovery.MarkDeleted(r.t.Context(), r.store, id))
	}
	r.ok(r.recover(""))
	same(r.t, "runs", r.runs, 2)
	r.expectRows(`SELECT count(*) FROM tenants WHERE state = 'deleted'`, fmt.Sprint(tenants))
	r.expectMain(l, 3, false)
}

func newerOfTwoTenantsKeepsTheName(r *ruin) {
	older, newer := r.bury("shop", 3), r.bury("shop", 3)
	r.ok(r.recover(""))
	same(r.t, "the newer", r.report(newer).Name, "shop")
	same(r.t, "the older", r.report(older).Name, catalog.SetApart("shop", older.Tenant))
}

func soundCatalogIsNotChangedAndAnOldOneIsNotRebuilt(r *ruin) {
	const rows = `SELECT t::text FROM tenants t UNION ALL SELECT p::text FROM partitions p UNION ALL SELECT l::text FROM timelines l UNION ALL SELECT r::text FROM recovery_tenants r`
	l := r.bury("shop", 3)
	r.ok(r.recover(""))
	before, keys := r.value(rows), r.store.Keys("")
	r.ok(r.recover(""))
	same(r.t, "the store is as it was", slices.Equal(r.store.Keys(""), keys), true)

	r.sealMore(l, schemas.TxnID(schemas.Epoch(1).Base()+9), 5)
	r.fails(r.recover(""), "the catalog is behind")
	r.fails(r.catalog.Admit(r.t.Context()), "the catalog is behind")
	r.expectRows(rows, before)
}
