package worker

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/storetest"
)

const txnStates = `SELECT id || ':' || state FROM txns WHERE state <> 'garbage_collected'`

func TestVacuum(t *testing.T) {
	r := newRig(t)
	r.withStore(t, "LeavesOnlyWhatIsNeededOrUnsettled", vacuumLeavesWhatIsNeeded)
	r.withStore(t, "RemovesUploadsThatLandLate", vacuumRemovesLateUploads)
	r.withStore(t, "DeletesNothingWhileAnIndexIsUnreadable", vacuumStopsAtUnreadableIndex)
	r.withStore(t, "RefusesADamagedOrForeignDeadlist", vacuumRefusesBadDeadlists)
	r.withStore(t, "FinishesBatchesThatFailInPart", vacuumFinishesFailedBatches)
	r.withStore(t, "WaitsOutAMove", vacuumWaitsOutAMove)
	r.withStore(t, "IsOvertakenByCommitsAndAnotherVacuum", vacuumIsOvertaken)
	r.withStore(t, "KeepsTheTxnsTableBounded", vacuumBoundsTheTable)
	r.withStore(t, "LeavesNothingOfADeletedBranch", vacuumRemovesABranch)
	r.withStore(t, "LeavesNothingOfADeletedTenant", vacuumRemovesATenant)
	r.withStore(t, "ChangesNothingInTheWrongStore", vacuumInTheWrongStore)
	r.withStore(t, "StopsOnceAnotherCatalogHasRecoveredTheTenant", vacuumAfterARecoveryElsewhere)
	r.withStore(t, "ContinuesAsNewPastAFailingTenant", vacuumContinuesAsNew)
	r.withStore(t, "NamesBadInput", vacuumNamesBadInput)
	r.withStore(t, "KeepsAnObjectUntilItsLastHolderLetsGo", vacuumKeepsWhatIsHeld)
	r.withStore(t, "KeepsAllThatAnUnregisteredChildMayRead", vacuumKeepsAllForALearner)
	r.withStore(t, "KeepsWhatAGrandchildHolds", vacuumKeepsWhatAGrandchildHolds)
	r.withStore(t, "IsOvertakenByASplit", vacuumIsOvertakenByASplit)
	r.withStore(t, "DeletesNothingWhileAHolderIsUnreadableOrMoving", vacuumWaitsForAHolder)
	r.withStore(t, "LeavesNothingOfASplitTenant", vacuumRemovesASplitTenant)
}

func vacuumLeavesWhatIsNeeded(s *storeRig) {
	acknowledged := s.reject(2)
	s.acknowledge(acknowledged)
	pending := s.reject(2)
	kept := append(s.store.Keys(s.folder(pending)),
		s.plant(s.folder(s.txn)+"open"), s.plant(s.folder(s.txn+5)+"future"), s.plant(fmt.Sprintf("tenants/%s/notes", s.ref)),
		s.plant(fmt.Sprintf("tenants/%s/01/misspelt", s.ref)), s.plant(fmt.Sprintf("tenants/%s/0/1/unknown", schemas.NewTenantID())),
		s.plant(fmt.Sprintf("wal/%s/%s/live", s.ref.Tenant, s.main)), s.plant(fmt.Sprintf("wal/%s/%s/unknown", s.ref.Tenant, schemas.NewTimelineID())))

	before, states := s.tally(), s.value(txnStates)
	dry, err := reportOf[schemas.VacuumReport](s, schemas.WorkflowVacuum, `{"tenant": "shop", "dry_run": true}`)
	s.ok(err)
	same(s.t, "the store after a dry run", s.tally(), before)
	s.expectRows(txnStates, states)

	report, after := s.vacuum(), s.tally()
	s.expectKeys(s.Needs(), kept)
	s.expectRows(txnStates, "6:reject_pending 8:open")
	same(s.t, "deleted", report.Tally, schemas.Tally{Objects: before.Objects - after.Objects, Bytes: before.Bytes - after.Bytes})
	same(s.t, "the dry run", dry.Tally, report.Tally)
	same(s.t, "collected and pending", [2]int64{report.Txns, report.Pending}, [2]int64{6, 1})
	same(s.t, "deleted again", s.vacuum().Tally, schemas.Tally{})
}

func vacuumRemovesLateUploads(s *storeRig) {
	rejected := s.reject(1)
	s.acknowledge(rejected)
	s.vacuum()
	s.plant(s.folder(rejected) + "late")
	s.plant(s.folder(1) + "late")
	same(s.t, "deleted", s.vacuum().Objects, 2)
	s.expectKeys(s.Needs())
}

func vacuumStopsAtUnreadableIndex(s *storeRig) {
	_, err := s.commitAs(s.t.Context(), s.writer, storetest.Change{Timeline: schemas.NewTimelineID(), Add: 1})
	s.ok(err)
	all, states := s.store.Keys(""), s.value(txnStates)
	for _, key := range []string{s.needed(s.main.String() + "/index_part"), s.needed("manifest")} {
		whole := s.store.Content(key)
		for _, harm := range []func(){
			func() { s.store.Set(key, nil) },
			func() { s.store.Set(key, whole[1:]) },
			func() { s.failing("GET", key) },
		} {
			harm()
			report, err := s.tryVacuum()
			s.fails(err, key)
			same(s.t, "problems", report.Problems.Count, 1)
			s.store.On(nil)
			s.store.Set(key, whole)
			s.expectKeys(all)
			s.expectRows(txnStates, states)
		}
	}
	s.vacuum()
	s.expectKeys(s.Needs())
}

// failing makes the store refuse a verb, for the keys that start with prefix.
func (s *storeRig) failing(verb, prefix string) {
	s.store.On(func(v, key string) error {
		if v == verb && strings.HasPrefix(key, prefix) {
			return schemas.Errorf(schemas.CodeUnavailable, "cannot %s %s: slow down", verb, key)
		}
		return nil
	})
}

func vacuumRefusesBadDeadlists(s *storeRig) {
	pending := s.reject(1)
	s.vacuum()
	before := s.Needs()
	list := s.commit(1, 1).Deadlist
	others := []string{
		s.needed("__"), s.store.Keys(s.folder(pending))[0], s.plant(s.folder(s.txn) + "open"),
		s.plant(fmt.Sprintf("tenants/%s/0/1/layer", schemas.NewTenantID())), s.plant(fmt.Sprintf("tenants/%s/1/1/layer", s.ref.Tenant)),
	}
	all := s.store.Keys("")
	lists := [][]byte{s.store.Content(list)[1:], []byte(strings.Replace(string(s.store.Content(list)), "manifest", "manifesT", 1))}
	for _, key := range others {
		lists = append(lists, storetest.Deadlist(before[0], key))
	}
	for _, content := range lists {
		s.store.Set(list, content)
		_, err := s.tryVacuum()
		s.fails(err, list+": this deadlist is refused")
		s.expectKeys(all)
	}
	// The runbook's way out.
	s.store.Set(list, nil)
	s.vacuum()
	s.expectKeys(s.Needs(), others, s.store.Keys(s.folder(pending)))
}

func vacuumFinishesFailedBatches(s *storeRig) {
	rejected := s.reject(1)
	s.acknowledge(rejected)
	for i := range 2500 {
		s.plant(fmt.Sprint(s.folder(rejected), "layer.", i))
	}
	locked := s.plant(s.folder(rejected) + "a-locked-one")
	s.failing("DELETE", locked)
	_, err := s.tryVacuum()
	s.fails(err, "slow down")
	s.expectKeys(s.Needs(), []string{locked})
	s.expectRows(`SELECT state FROM txns WHERE id = 4`, "reject_acknowledged")

	var refusals atomic.Int32
	s.store.On(func(verb, _ string) error {
		if verb == "DELETE" && refusals.Add(1) < 4 {
			return schemas.Errorf(schemas.CodeUnavailable, "slow down")
		}
		return nil
	})
	s.vacuum()
	s.expectKeys(s.Needs())
	s.expectRows(txnStates, "6:open")
}

// The source reads its own last commit until endpoints have switched.
func vacuumWaitsOutAMove(s *storeRig) {
	ctx := s.t.Context()
	source, move := s.Needs(), s.claimMove()
	s.ok(s.catalog.CutOver(ctx, move))
	s.restart()
	s.commit(3, 1)
	for _, next := range []func() error{func() error { return s.catalog.Decide(ctx, move) }, func() error { return s.catalog.Release(ctx, move) }} {
		same(s.t, "partitions left", s.vacuum().Moving.Count, 1)
		s.expectKeys(s.store.Keys(""), source)
		s.ok(next())
	}
	s.vacuum()
	s.expectKeys(s.Needs())
}

func vacuumIsOvertaken(s *storeRig) {
	for _, at := range [][2]string{{"GET", "manifest"}, {"GET", "index_part"}, {"GET", "deadlist"}, {"LIST", s.ref.String()}, {"DELETE", ""}} {
		s.commit(1, 1)
		s.once(at[0], at[1], func() {
			s.commit(1, 2)
			if err := s.vacuumNow(s.t.Context()); err != nil {
				s.t.Error(err)
			}
			s.commit(1, 1)
		})
		s.vacuum()
		s.expectKeys(s.store.Keys(""), s.Needs())
	}
	s.vacuum()
	s.expectKeys(s.Needs())
}

func vacuumBoundsTheTable(s *storeRig) {
	ctx := s.t.Context()
	// This commit's reply is lost, and its session is deposed before it asks again.
	unanswered := s.commit(1, 1)
	s.restart()
	s.commit(1, 1)
	// More commits than a round takes.
	s.sql(`UPDATE txns SET state = 'committed', manifest_key = 'x', manifest_sha256 = 'x' WHERE state = 'open';
		INSERT INTO txns (tenant_id, partition, id, node, ballot, state, manifest_key, manifest_sha256)
		SELECT tenant_id, 0, n, 1, 1, 'committed', 'x', 'x' FROM partitions, generate_series(last_txn + 1, 2500) n;
		UPDATE partitions SET last_txn = 2500`)
	s.restart()
	s.commit(1, 1)
	dry, err := reportOf[schemas.VacuumReport](s, schemas.WorkflowVacuum, `{"dry_run": true}`)
	s.ok(err)
	report := s.vacuum()
	same(s.t, "collected", report.Txns, 2500)
	same(s.t, "the dry run", dry.Tally, report.Tally)
	s.expectKeys(s.Needs())
	s.expectRows(`SELECT count(*) FROM txns`, "102")
	s.expectRows(`SELECT id FROM txns WHERE id < 2000`, "4 5")
	_, err = s.catalog.CommitTxn(ctx, unanswered)
	s.ok(err)

	s.plant(s.folder(2) + "late")
	uploading := s.plant(s.folder(5) + "pending")
	s.vacuum()
	s.expectKeys(s.Needs(), []string{uploading})
}

func (s *storeRig) letADayPass() {
	s.sql(`UPDATE deleted_timelines SET deleted_at = deleted_at - interval '25 hours'; UPDATE tenants SET deleted_at = deleted_at - interval '25 hours'`)
}

func vacuumRemovesABranch(s *storeRig) {
	s.ok(s.run(schemas.WorkflowCreateBranch, newDev))
	var dev schemas.TimelineID
	s.ok(s.db.QueryRow(s.t.Context(), `SELECT id FROM timelines WHERE name = 'dev'`).Scan(&dev))
	segment, live := fmt.Sprintf("wal/%s/%s/segment", s.ref.Tenant, dev), s.plant(fmt.Sprintf("wal/%s/%s/segment", s.ref.Tenant, s.main))
	s.refuse(schemas.CodeUnavailable, "s2")
	s.ok(s.run(schemas.WorkflowDeleteBranch, `{"tenant": "shop", "branch": "dev"}`))
	for _, next := range []func(){s.letADayPass, func() { s.sql(`DELETE FROM pending_safekeeper_ops`) }, func() {}} {
		s.expectRows(`SELECT count(*) FROM deleted_timelines`, "1")
		s.plant(segment) // Safekeeper 2 has not heard, and goes on copying.
		s.vacuum()
		s.expectKeys(s.Needs(), []string{live})
		next()
	}
	s.expectRows(`SELECT count(*) FROM deleted_timelines`, "0")
}

func vacuumRemovesATenant(s *storeRig) {
	s.plant(fmt.Sprintf("wal/%s/%s/segment", s.ref.Tenant, s.main))
	uploading := s.plant(s.folder(s.txn) + "pending")
	s.ok(s.run(schemas.WorkflowDeleteTenant, `{"tenant": "shop"}`))
	mark := s.plant(fmt.Sprintf("tenants/%s/deleted.json", s.ref.Tenant))
	found, err := s.scrub()
	s.ok(err)
	same(s.t, "orphans", found.Orphans.Count, 0)
	_, err = reportOf[schemas.VacuumReport](s, schemas.WorkflowVacuum, `{"tenant": "shop"}`)
	s.ok(err)
	s.expectKeys([]string{uploading, mark})
	s.acknowledge(s.txn)
	s.vacuum()
	s.expectKeys()

	s.plant(s.folder(s.txn) + "late")
	s.letADayPass()
	_, err = reportOf[schemas.VacuumReport](s, schemas.WorkflowVacuum, `{"tenant": "shop"}`)
	s.ok(err)
	s.expectKeys()
	s.expectRows(`SELECT count(*) FROM tenants UNION SELECT count(*) FROM txns UNION SELECT count(*) FROM vacuum_marks`, "0")
}

func vacuumInTheWrongStore(s *storeRig) {
	right, states := s.store, s.value(txnStates)
	s.useStore(&storetest.Memory{})
	_, err := s.tryVacuum()
	s.fails(err, "--store")
	s.expectRows(txnStates, states)

	s.ok(s.run(schemas.WorkflowDeleteTenant, `{"tenant": "shop"}`))
	s.acknowledge(s.txn)
	s.letADayPass()
	_, err = s.tryVacuum()
	s.fails(err, "--store")
	s.useStore(right)
	s.vacuum()
	s.expectKeys()
}

// The catalog was given up for lost, but was only cut off, and its cluster has gone on.
func vacuumAfterARecoveryElsewhere(s *storeRig) {
	s.vacuum()
	recovered := append(s.Needs(), s.plant(s.folder(schemas.TxnID(schemas.Epoch(1).Base()+1))+"manifest.1.json"))
	s.commit(3, 1)
	_, err := s.tryVacuum()
	s.expectKeys(s.store.Keys(""), recovered)
	s.fails(err, "another catalog")

	s.ok(s.run(schemas.WorkflowDeleteTenant, `{"tenant": "shop"}`))
	s.acknowledge(s.txn)
	_, err = s.tryVacuum()
	s.expectKeys(s.store.Keys(""), recovered)
	s.fails(err, "another catalog")
}

func vacuumContinuesAsNew(s *storeRig) {
	s.sql(`WITH t AS (
			INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries)
			SELECT lpad(to_hex(n), 32, '0')::uuid, 't' || n, 'ready', 15, '', '', 1, 0 FROM generate_series(1, 210) n RETURNING id),
		p AS (INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot, last_txn) SELECT id, 0, 1, 1, 1, 1, 1, 1 FROM t)
		INSERT INTO txns (tenant_id, partition, id, node, ballot, state) SELECT id, 0, 1, 1, 1, 'reject_acknowledged' FROM t`)
	s.failing("LIST", "tenants/"+schemas.TenantID{15: 7}.String())
	report, err := s.tryVacuum()
	s.fails(err, "slow down")
	same(s.t, "runs, txns and problems", [3]int64{int64(s.runs), report.Txns, report.Problems.Count}, [3]int64{2, 209 + 3, 1})
	s.expectKeys(s.Needs())

	s.failing("LIST", "")
	_, err = s.tryVacuum()
	s.fails(err, `"List the partitions"`)
}

func vacuumNamesBadInput(s *storeRig) {
	all := s.store.Keys("")
	s.fails(s.start(schemas.WorkflowVacuum, `{"dryrun": true}`), `no field "dryrun"`)
	s.fails(s.start(schemas.WorkflowVacuum, `{"dry_run": "yes"}`), `"dry_run" must be true or false`)
	s.fails(s.start(schemas.WorkflowVacuum, `{"tenant": "shoq"}`), "tenants: shop")
	s.fails(s.start(schemas.WorkflowScrub, `{"tenant": "shoq"}`), "tenants: shop")
	s.options = nil
	s.fails(s.start(schemas.WorkflowVacuum, `{}`), "start it with --store")
	s.expectKeys(all)
}
