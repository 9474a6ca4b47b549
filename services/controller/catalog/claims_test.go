package catalog

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// TestClaims gives each case a database of its own, on one server.
func TestClaims(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	for i, test := range []struct {
		name string
		run  func(*claimRig)
	}{
		{"LookupsNameWhatExists", lookupsNameWhatExists},
		{"NewerSchemaIsRefused", newerSchemaIsRefused},
		{"LateClaimDoesNotComeBackAfterUndo", lateClaimDoesNotComeBack},
		{"OneOfManyRivalsWins", oneOfManyRivalsWins},
		{"BranchRules", branchRules},
		{"LateBranchStepsChangeNothing", lateBranchStepsChangeNothing},
		{"MissedSafekeeperOpsStayPending", missedSafekeeperOpsStayPending},
		{"DeletedTenantLeavesATombstone", deletedTenantLeavesATombstone},
		{"SchedulerAvoidsOfflineNodes", schedulerAvoidsOfflineNodes},
		{"BadMovesAreRefused", badMovesAreRefused},
		{"MoveKeepsTheCountOfSecondaries", moveKeepsTheCountOfSecondaries},
		{"LateCutOverChangesNothing", lateCutOverChangesNothing},
		{"DecidedMoveCannotBeUndone", decidedMoveCannotBeUndone},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(newClaimRig(t, server, fmt.Sprint("claims", i))) })
	}
}

// claimRig is a catalog of three pageservers, four safekeepers, one compute agent and
// the tenant shop, which is on pageserver 1 with a secondary on 2.
type claimRig struct {
	*testing.T
	c    *Catalog
	shop Claim
	runs int
}

var rigOrigin = schemas.LogOrigin{Start: 0x1_0150_0000, SystemID: 1<<63 + 5, SegmentSize: 16 << 20, PGVersion: 15}

func newClaimRig(t *testing.T, server *pgtest.Server, database string) *claimRig {
	r := &claimRig{T: t}
	admin, err := pgx.Connect(t.Context(), server.URL)
	r.ok(err)
	defer admin.Close(t.Context())
	_, err = admin.Exec(t.Context(), "CREATE DATABASE "+database)
	r.ok(err)
	address, err := url.Parse(server.URL)
	r.ok(err)
	address.Path = database
	r.c, err = Open(t.Context(), schemas.Secret(address.String()))
	r.ok(err)
	t.Cleanup(r.c.Close)
	r.ok(r.c.Migrate(t.Context()))
	r.sql(`INSERT INTO nodes (role, id, api) SELECT role, generate_series(1, n), 'http://' || role
	       FROM (VALUES ('pageserver', 3), ('safekeeper', 4), ('compute', 1)) v (role, n)`)
	r.shop = r.publish(r.claimed(r.c.ClaimNewTenant(t.Context(), r.run(schemas.WorkflowCreateTenant), NewTenant{Name: "shop", PGVersion: 15})))
	return r
}

func (r *claimRig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *claimRig) refused(err error, code schemas.Code, words string) {
	r.Helper()
	if schemas.CodeOf(err) != code || !strings.Contains(err.Error(), words) {
		r.Fatalf("got %q (%v), want %q with %q", schemas.CodeOf(err), err, code, words)
	}
}

func (r *claimRig) same(got, want any) {
	r.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Fatalf("got %v, want %v", got, want)
	}
}

func (r *claimRig) sql(statement string) {
	r.Helper()
	_, err := r.c.pool.Exec(r.Context(), statement)
	r.ok(err)
}

func (r *claimRig) column(query string) []string {
	r.Helper()
	rows, err := collect(r.Context(), r.c.pool, pgx.RowTo[string], query)
	r.ok(err)
	return rows
}

func (r *claimRig) run(workflow schemas.WorkflowName) Holder {
	r.runs++
	return Holder{ID: ClaimID(fmt.Sprint("run-", r.runs)), Operation: schemas.OperationID(fmt.Sprint("op-", r.runs)), Workflow: workflow}
}

func (r *claimRig) claimed(claim Claim, err error) Claim {
	r.Helper()
	r.ok(err)
	return claim
}

func errorOf[T any](_ T, err error) error { return err }

func (r *claimRig) publish(claim Claim) Claim {
	r.Helper()
	r.ok(r.c.RecordOrigin(r.Context(), claim.ID, rigOrigin))
	r.ok(r.c.Publish(r.Context(), claim.ID, []schemas.NodeID{1, 2, 3, 4}))
	return claim
}

func (r *claimRig) newBranch(name, from string) (Claim, error) {
	return r.c.ClaimNewBranch(r.Context(), r.run(schemas.WorkflowCreateBranch), "shop", name, from)
}

func (r *claimRig) deleteBranch(name string) (Claim, error) {
	return r.c.ClaimBranch(r.Context(), r.run(schemas.WorkflowDeleteBranch), "shop", name)
}

func (r *claimRig) deleteShop() (Claim, error) {
	return r.c.ClaimTenant(r.Context(), r.run(schemas.WorkflowDeleteTenant), "shop")
}

func (r *claimRig) undo(claim Claim) {
	r.Helper()
	r.same(r.claimed(r.c.Abort(r.Context(), claim.ID)).Phase, Undoing)
	r.ok(r.c.Release(r.Context(), claim.ID))
}

func lookupsNameWhatExists(r *claimRig) {
	ctx := r.Context()
	tenant, err := r.c.FindTenant(ctx, r.shop.Tenant.String())
	r.ok(err)
	r.same([]any{tenant.Name, tenant.State, tenant.Account, len(tenant.Password)}, []any{"shop", schemas.Ready, 1, len(schemas.NewSecret())})
	for _, key := range []string{"main", r.shop.Timeline.String()} {
		main, err := r.c.FindTimeline(ctx, tenant, key)
		r.ok(err)
		r.same([]any{main.Ref, main.Origin, main.Configuration, main.Parent == nil}, []any{r.shop.TimelineRef(), rigOrigin, "{1 [1 2 3] []}", true})
		route, err := r.c.SafekeeperRoute(ctx, main.Configuration)
		r.ok(err)
		r.same(len(route.Nodes), 3)
	}
	for _, name := range []string{"shoq", "a\x00b", "\xff", "'; --", schemas.NewTenantID().String()} {
		r.refused(errorOf(r.c.FindTenant(ctx, name)), schemas.CodeNotFound, "tenants: shop")
		r.refused(errorOf(r.c.FindTimeline(ctx, tenant, name)), schemas.CodeNotFound, "branches: main")
	}
	r.refused(errorOf(r.c.FindNode(ctx, schemas.RolePageserver, 1<<32-1)), schemas.CodeNotFound, "pageservers: 1, 2, 3")
	for node, want := range map[schemas.NodeID]string{1: "[attached]", 2: "[secondary]", 3: "[]"} {
		locations, err := r.c.Locations(ctx, node)
		r.ok(err)
		var modes []schemas.LocationMode
		for _, location := range locations {
			modes = append(modes, location.Mode)
		}
		r.same(modes, want)
	}
}

func newerSchemaIsRefused(r *claimRig) {
	r.ok(r.c.Migrate(r.Context()))
	r.sql(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, true)`)
	r.refused(r.c.Migrate(r.Context()), schemas.CodeConflict, "run a newer Varve")
}

func lateClaimDoesNotComeBack(r *claimRig) {
	claim := r.claimed(r.newBranch("dev", "main"))
	again := func() Claim { return r.claimed(r.c.ClaimNewBranch(r.Context(), claim.Holder, "shop", "dev", "main")) }
	r.same(again(), claim)
	r.undo(claim)
	r.same(again().Phase, Undone)
	r.same(r.column(`SELECT name FROM timelines`), "[main]")
	held, err := r.c.HeldClaims(r.Context())
	r.ok(err)
	r.same(len(held), 0)
}

func oneOfManyRivalsWins(r *claimRig) {
	ctx := r.Context()
	for workflow, claim := range map[schemas.WorkflowName]func(Holder) (Claim, error){
		schemas.WorkflowCreateTenant: func(h Holder) (Claim, error) {
			return r.c.ClaimNewTenant(ctx, h, NewTenant{Name: "new", PGVersion: 15})
		},
		schemas.WorkflowCreateBranch: func(h Holder) (Claim, error) { return r.c.ClaimNewBranch(ctx, h, "shop", "dev", "main") },
		schemas.WorkflowRelocate: func(h Holder) (Claim, error) {
			return r.c.ClaimPartition(ctx, h, schemas.RelocateInput{Tenant: "shop", To: 3})
		},
	} {
		// Each of four runs has two attempts in flight.
		holders := slices.Repeat([]Holder{r.run(workflow), r.run(workflow), r.run(workflow), r.run(workflow)}, 2)
		codes := make([]schemas.Code, len(holders))
		var rivals sync.WaitGroup
		for i, holder := range holders {
			rivals.Go(func() { codes[i] = schemas.CodeOf(errorOf(claim(holder))) })
		}
		rivals.Wait()
		r.same(codes[:4], codes[4:])
		r.same(slices.Sorted(slices.Values(codes[:4])), []schemas.Code{"", schemas.CodeConflict, schemas.CodeConflict, schemas.CodeConflict})
	}
}

func branchRules(r *claimRig) {
	r.publish(r.claimed(r.newBranch("dev", "main")))
	r.refused(errorOf(r.newBranch("dev", "main")), schemas.CodeConflict, "shop/dev already exists")
	r.refused(errorOf(r.newBranch("x", "nope")), schemas.CodeNotFound, "branches: dev, main")
	r.refused(errorOf(r.deleteBranch("main")), schemas.CodeConflict, "varve tenant delete shop")

	child := r.claimed(r.newBranch("fix/1", "dev"))
	r.refused(errorOf(r.deleteBranch("dev")), schemas.CodeConflict, "children (fix/1)")
	r.refused(errorOf(r.deleteBranch("fix/1")), schemas.CodeConflict, string(child.Operation))
	r.refused(errorOf(r.deleteShop()), schemas.CodeConflict, string(child.Operation))
	r.undo(child)

	deletion := r.claimed(r.deleteBranch("dev"))
	r.refused(errorOf(r.newBranch("x", "dev")), schemas.CodeConflict, string(deletion.Operation))
	r.refused(r.c.CondemnLogs(r.Context(), deletion.ID), schemas.CodeStale, "working")
	r.undo(deletion)
	r.refused(r.c.Decide(r.Context(), deletion.ID), schemas.CodeStale, "undone")
	r.same(r.column(`SELECT name || ' ' || state FROM timelines ORDER BY name`), "[dev ready main ready]")
}

func lateBranchStepsChangeNothing(r *claimRig) {
	ctx := r.Context()
	claim := r.claimed(r.newBranch("dev", "main"))
	for _, at := range []schemas.LSN{0x2000, 0x3000} {
		fixed, err := r.c.FixBranchPoint(ctx, claim.ID, BranchPoint{Parent: r.shop.Timeline, LSN: at})
		r.ok(err)
		r.same(fixed.LSN, schemas.LSN(0x2000))
	}
	r.ok(r.c.RecordOrigin(ctx, claim.ID, rigOrigin))
	r.ok(r.c.RecordOrigin(ctx, claim.ID, rigOrigin))
	r.refused(r.c.RecordOrigin(ctx, claim.ID, schemas.LogOrigin{Start: 8}), schemas.CodeBroken, "two different origins")

	r.claimed(r.c.Abort(ctx, claim.ID))
	r.refused(r.c.Publish(ctx, claim.ID, nil), schemas.CodeStale, "undoing")
	r.refused(errorOf(r.c.FixBranchPoint(ctx, claim.ID, BranchPoint{LSN: 1})), schemas.CodeStale, "undoing")
	r.ok(r.c.Release(ctx, claim.ID))

	// The old run's undo must not touch the new branch of the same name.
	second := r.publish(r.claimed(r.newBranch("dev", "main")))
	r.ok(r.c.Release(ctx, claim.ID))
	r.refused(r.c.CondemnLogs(ctx, claim.ID), schemas.CodeStale, "undone")
	r.same(r.claimed(r.c.Abort(ctx, second.ID)).Phase, Finished)
	r.same(r.column(`SELECT state FROM timelines WHERE name = 'dev'`), "[ready]")
}

func missedSafekeeperOpsStayPending(r *claimRig) {
	ctx := r.Context()
	claim := r.claimed(r.newBranch("dev", "main"))
	r.ok(r.c.RecordOrigin(ctx, claim.ID, rigOrigin))
	r.ok(r.c.Publish(ctx, claim.ID, []schemas.NodeID{1, 2}))
	r.ok(r.c.Publish(ctx, claim.ID, nil))
	const pending = `SELECT op || node FROM pending_safekeeper_ops ORDER BY node`
	r.same(r.column(pending), "[create4]")
	creations, err := r.c.PendingSafekeeperOps(ctx, 4)
	r.ok(err)

	deletion := r.claimed(r.deleteBranch("dev"))
	r.ok(r.c.Decide(ctx, deletion.ID))
	r.ok(r.c.CondemnLogs(ctx, deletion.ID))
	r.ok(r.c.Release(ctx, deletion.ID))
	r.ok(r.c.ConfirmSafekeeperOp(ctx, creations[0]))
	r.ok(r.c.ConfirmSafekeeperOp(ctx, SafekeeperOp{Node: 1, Timeline: claim.TimelineRef(), Kind: OpDelete, Generation: 2}))
	r.same(r.column(pending), "[delete2 delete4]")
}

func deletedTenantLeavesATombstone(r *claimRig) {
	ctx := r.Context()
	r.publish(r.claimed(r.newBranch("dev", "main")))
	deletion := r.claimed(r.deleteShop())
	r.refused(errorOf(r.newBranch("x", "main")), schemas.CodeConflict, "DeleteTenant")
	r.refused(r.c.DetachTenant(ctx, deletion.ID), schemas.CodeStale, "working")
	for range 2 {
		r.ok(r.c.Decide(ctx, deletion.ID))
		r.ok(r.c.ForgetEndpoints(ctx, deletion.ID))
		r.ok(r.c.DetachTenant(ctx, deletion.ID))
		r.ok(r.c.CondemnLogs(ctx, deletion.ID))
	}
	r.ok(r.c.Release(ctx, deletion.ID))
	r.same(r.column(`SELECT state || password FROM tenants`), "[deleted]")
	r.same(r.column(`SELECT count(*)::text FROM pending_safekeeper_ops`), "[6]")
	r.refused(errorOf(r.c.Route(ctx, deletion.Tenant)), schemas.CodeNotFound, "deleted")

	missed, err := r.c.PendingLocations(ctx, 2)
	r.ok(err)
	r.same(missed, []schemas.Location{{Partition: deletion.PartitionRef(), Count: 1, Mode: schemas.Detached, Ballot: 2, Revision: 2}})
	r.ok(r.c.ConfirmLocation(ctx, 2, missed[0]))
	r.ok(r.c.ConfirmLocation(ctx, 1, schemas.Location{Partition: deletion.PartitionRef(), Revision: 1}))
	r.same(r.column(`SELECT node::text FROM pending_locations`), "[1]")

	r.claimed(r.c.ClaimNewTenant(ctx, r.run(schemas.WorkflowCreateTenant), NewTenant{Name: "shop", PGVersion: 15}))
	r.same(r.column(`SELECT account::text FROM tenants WHERE state = 'creating'`), "[2]")
}

func schedulerAvoidsOfflineNodes(r *claimRig) {
	create := func(secondaries *int) (Claim, error) {
		return r.c.ClaimNewTenant(r.Context(), r.run(schemas.WorkflowCreateTenant), NewTenant{Name: "b", PGVersion: 15, Secondaries: secondaries})
	}
	r.refused(errorOf(create(new(3))), schemas.CodeInvalid, "at most 2")
	r.sql(`UPDATE nodes SET availability = 'offline' WHERE id > 1`)
	r.refused(errorOf(create(nil)), schemas.CodeConflict, "1 active")
	r.same(r.column(`SELECT name FROM tenants`), "[shop]")

	r.sql(`UPDATE nodes SET availability = 'active' WHERE id = 3`)
	claim := r.claimed(create(new(0)))
	p, err := r.c.Partition(r.Context(), claim.PartitionRef())
	r.ok(err)
	main, err := r.c.Timeline(r.Context(), claim.TimelineRef())
	r.ok(err)
	r.same([]any{p.Node, p.Secondaries, main.Members()}, "[3 [] [1 3 4]]")
}
