package worker

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/pageserver/storetest"
)

const holdRows = `SELECT holder || '>' || owner FROM holds`

// beginSplit has the catalog create the children that take the tenant to a count.
func (s *storeRig) beginSplit(count schemas.PartitionCount) catalog.Claim {
	id := fmt.Sprint("split-", schemas.NewTenantID())
	holder := catalog.Holder{ID: catalog.ClaimID(id), Operation: schemas.OperationID(id), Workflow: schemas.WorkflowSplit}
	claim, err := s.catalog.ClaimSplit(s.t.Context(), holder, schemas.SplitInput{Tenant: "shop", Partitions: count})
	s.ok(err)
	s.ok(s.catalog.CreateChildren(s.t.Context(), claim.ID, int(count)))
	return claim
}

// endSplit registers the children, and returns a session of each.
func (s *storeRig) endSplit(claim catalog.Claim, parents ...*storeRig) (children []*storeRig) {
	ctx := s.t.Context()
	learners, err := s.catalog.SplitChildren(ctx, claim)
	s.ok(err)
	for i, learner := range learners {
		s.ok(s.catalog.AdvanceChild(ctx, learner))
		_, err := s.catalog.RegisterChild(ctx, learner)
		s.ok(err)
		child := &storeRig{rig: s.rig, store: s.store, ref: learner.ChildRef(), main: s.main}
		child.restart()
		parents[i].Count = schemas.PartitionCount(2 * len(learners))
		child.Count, children = parents[i].Count, append(children, child)
	}
	s.ok(s.catalog.Release(ctx, claim.ID))
	return children
}

func (s *storeRig) splitInTwo() *storeRig { return s.endSplit(s.beginSplit(2), s)[0] }

// expectOnlyNeeds requires that a scrub finds no fault, and that a vacuum leaves just what some partition needs.
func (s *storeRig) expectOnlyNeeds(partitions ...*storeRig) {
	s.t.Helper()
	found, err := s.scrub()
	s.ok(err)
	same(s.t, "orphans", found.Orphans.Count, 0)
	same(s.t, "deleted", s.vacuum().Tally, found.Garbage)
	var needs [][]string
	for _, p := range partitions {
		needs = append(needs, p.Needs())
	}
	s.expectKeys(needs...)
}

func vacuumKeepsWhatIsHeld(s *storeRig) {
	child := s.splitInTwo()
	s.commit(2, 1) // The child has no commit of its own yet.
	s.expectOnlyNeeds(s, child)
	child.commit(1, 1) // Both have let go of the first layer, and only the parent of the second.
	s.expectOnlyNeeds(s, child)
	s.expectRows(holdRows, "1>0")
	child.commit(2, 0) // The parent still needs the third.
	s.expectOnlyNeeds(s, child)
	s.expectRows(holdRows, "")
	s.commit(1, 0)
	s.expectOnlyNeeds(s, child)
}

func vacuumKeepsAllForALearner(s *storeRig) {
	ctx, learnt := s.t.Context(), s.Needs()
	claim := s.beginSplit(2)
	s.commit(3, 1)
	same(s.t, "partitions left", s.vacuum().Moving.Count, 1)
	same(s.t, "it went on without waiting", time.Until(s.env.Now()) < 5*time.Second, true)
	s.expectKeys(s.store.Keys(""), learnt)

	_, err := s.catalog.Abort(ctx, claim.ID)
	s.ok(err)
	s.ok(s.catalog.UndoSplit(ctx, claim.ID))
	s.ok(s.catalog.Release(ctx, claim.ID))
	s.expectRows(holdRows, "")
	s.expectOnlyNeeds(s)
}

func vacuumKeepsWhatAGrandchildHolds(s *storeRig) {
	child := s.splitInTwo()
	child.commit(0, 1)
	young := s.endSplit(s.beginSplit(4), s, child)
	s.expectRows(holdRows, "1>0 2>0 3>0 3>1")
	all := append([]*storeRig{s, child}, young...)
	for _, p := range all {
		p.commit(4, 1)
		s.expectOnlyNeeds(all...)
	}
	s.expectRows(holdRows, "")
}

// The child drops a layer just after it has passed it on, and both come after the vacuum has read the catalog.
func vacuumIsOvertakenByASplit(s *storeRig) {
	child := s.splitInTwo()
	s.commit(3, 1)
	child.commit(0, 1)
	all := []*storeRig{s, child}
	s.once("GET", s.needed("manifest"), func() {
		all = append(all, s.endSplit(s.beginSplit(4), s, child)...)
		child.commit(4, 1)
	})
	s.ok(s.vacuumNow(s.t.Context()))
	s.expectKeys(s.store.Keys(""), all[3].Needs())
	s.expectOnlyNeeds(all...)
}

func vacuumWaitsForAHolder(s *storeRig) {
	ctx, child := s.t.Context(), s.splitInTwo()
	s.commit(3, 1)
	child.commit(0, 1)
	all, index := s.store.Keys(""), child.needed("index_part")
	whole := s.store.Content(index)
	s.store.Set(index, whole[1:])
	_, err := s.tryVacuum()
	s.fails(err, index)
	s.store.Set(index, whole)
	s.expectKeys(all)

	source := child.Needs()
	move, err := s.catalog.ClaimPartition(ctx, catalog.Holder{ID: "move", Operation: "move", Workflow: schemas.WorkflowRelocate}, schemas.RelocateInput{Tenant: "shop", Partition: 1, To: 3})
	s.ok(err)
	s.ok(s.catalog.CutOver(ctx, move.ID))
	child.restart()
	child.commit(4, 1)
	same(s.t, "partitions left", s.vacuum().Moving.Count, 2)
	s.expectKeys(s.store.Keys(""), source)
	s.ok(s.catalog.Decide(ctx, move.ID))
	s.ok(s.catalog.Release(ctx, move.ID))
	s.expectOnlyNeeds(s, child)
}

func vacuumRemovesASplitTenant(s *storeRig) {
	child := s.splitInTwo() // Its folder is empty.
	s.ok(s.run(schemas.WorkflowDeleteTenant, `{"tenant": "shop"}`))
	s.acknowledge(s.txn)
	child.acknowledge(child.txn)
	s.letADayPass()
	s.vacuum()
	s.expectKeys()
	s.expectRows(`SELECT count(*) FROM tenants UNION SELECT count(*) FROM holds`, "0")
}

// The parent has the relic's first 3 records when its child is registered, and may have gone on to 6.
func splitTenantKeepsWhatItsPartitionsShare(r *ruin) {
	for _, c := range []struct{ parentHasCommitted, childHasCommitted bool }{{true, true}, {true, false}, {false, true}} {
		r.afresh(r.t)
		ctx, l := r.t.Context(), r.bury("shop", 3)
		r.commit(l, 10, 1, 2, 3)
		parent, shared := schemas.PartitionRef{Tenant: l.Tenant}, r.folderOf(l)
		if c.childHasCommitted {
			r.inheritInStore(schemas.ChildOf(parent, 1), shared[slices.IndexFunc(shared, pageserver.IsManifest)])
		}
		if c.parentHasCommitted {
			_, err := storetest.Described{Partition: parent, Count: 2, Txn: 6, Base: 5, Name: "shop", Timelines: []storetest.Timeline{
				{ID: l.Timeline, Name: "main", Origin: ruinOrigin, Consistent: l.ends[6], Record: schemas.BranchRecord{Safekeepers: []schemas.NodeID{1, 2, 3}}},
			}}.Seal(ctx, r.store)
			r.ok(err)
		}
		for range 2 {
			r.loseCatalog()
			r.ok(r.recover(""))
			r.expectMain(l, 10, true)
			same(r.t, "uploaded", r.report(l).Branches[0].Uploaded, l.ends[3])
			r.expectRows(`SELECT partitions FROM tenants`, "2")
			r.ok(r.execute(schemas.WorkflowVacuum, `{}`, nil))
			r.expectRows(holdRows, "1>0")
			r.ok(r.execute(schemas.WorkflowScrub, `{}`, nil))
			for _, key := range shared {
				same(r.t, fmt.Sprintf("with %+v, the store has %s", c, key), r.store.Content(key) != nil, !strings.Contains(key, "manifest"))
			}
		}
	}
}

// inheritInStore writes a child's first txn, which changes nothing of its parent's txn 5.
func (r *ruin) inheritInStore(child schemas.PartitionRef, manifest string) {
	base := schemas.ManifestRef{Txn: 5, Key: manifest, SHA256: fmt.Sprintf("%x", sha256.Sum256(r.store.Content(manifest)))}
	session, err := storetest.Load(r.t.Context(), r.store, child, &base)
	r.ok(err)
	session.Count = 2
	_, err = session.Upload(r.t.Context(), 7, storetest.Change{})
	r.ok(err)
}
