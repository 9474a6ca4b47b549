package pageserver

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/partition"
)

// mixedWorkload has all that ingest derives for a page from a record that names another.
var mixedWorkload = []string{
	"CREATE TABLE wide (id int PRIMARY KEY, body text) WITH (fillfactor = 10)",
	"INSERT INTO wide SELECT g, repeat(md5(g::text), 15) FROM generate_series(1, 4400) g", // Three stripes.
	"VACUUM (FREEZE) wide",
	"SELECT FROM wide WHERE id % 1000 = 1 FOR SHARE",
	"DELETE FROM wide WHERE id % 7 = 0 OR id > 4200",
	"VACUUM wide",
	"UPDATE wide SET id = -id WHERE id % 100 = 2",
	"CREATE DATABASE copied STRATEGY file_copy",
	"CREATE TABLE narrow (n int)",
	"DO $$ BEGIN FOR i IN 1..3000 LOOP INSERT INTO narrow VALUES (i); COMMIT; END LOOP; END $$",
	"VACUUM FULL pg_class",
}

// controllers gives each partition a fake.Controller of its own.
type controllers struct {
	*fake.Controller // For the calls that name no partition.
	each             sync.Map
}

func (c *controllers) of(ref schemas.PartitionRef) *fake.Controller {
	own, _ := c.each.LoadOrStore(ref, &fake.Controller{})
	return own.(*fake.Controller)
}

func (c *controllers) BeginTxn(ctx context.Context, in schemas.BeginTxn) (schemas.TxnGrant, error) {
	return c.of(in.Partition).BeginTxn(ctx, in)
}

func (c *controllers) CommitTxn(ctx context.Context, in schemas.CommitTxn) (schemas.CommitGrant, error) {
	return c.of(in.Partition).CommitTxn(ctx, in)
}

func (c *controllers) AcknowledgeTxns(ctx context.Context, in schemas.AcknowledgeTxns) error {
	return c.of(in.Partition).AcknowledgeTxns(ctx, in)
}

// sliced is one cluster and its WAL, which one tenant holds whole and others in partitions.
type sliced struct {
	*cluster
	controllers  *controllers
	node, other  *testNode
	whole        *client.Router
	origin, head schemas.LSN
	relations    []schemas.RelationFile
}

func TestPartitions(t *testing.T) {
	s := &sliced{cluster: newCluster(t), controllers: &controllers{Controller: &fake.Controller{}}}
	s.catalog = s.controllers
	s.node, s.other = s.start(1), s.start(2)
	s.whole = client.NewRouter(routeOf(thePartition.Tenant, s.place(s.node, thePartition, 1)), token, nil)
	defer s.whole.Close()
	_, origin, head := s.load(s.node, mixedWorkload...)
	snapshot, err := snapshotOf(t.Context(), s.whole, mainID, head)
	s.must(err)
	s.origin, s.head, s.relations = origin.Start, head, snapshot.Relations

	// They share the WAL, because initdb is slow.
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"four hold the pages that one does, in little more room", s.fourHoldWhatOneDoes},
		{"one that has narrowed drops the other keys and keeps its history", s.narrowedPartitionDropsForeignKeys},
		{"hash 5 is found at each stage from 4 partitions to 8", s.hashFiveIsFoundAtEachStage},
		{"a client sleeps through two splits", s.clientSleepsThroughTwoSplits},
		{"reads and leases reach children with no controller", s.childrenAreFoundWithNoController},
		{"splits in the middle of the WAL change no page", s.splitsInTheMiddleOfTheWAL},
	} {
		t.Run(step.name, func(sub *testing.T) {
			s.T = sub
			step.run()
		})
	}
	s.T = t
}

func routeOf(tenant schemas.TenantID, entries ...schemas.PartitionRoute) schemas.TenantRoute {
	return schemas.TenantRoute{Tenant: tenant, Partitions: entries}
}

// place attaches an empty partition.
func (s *sliced) place(n *testNode, ref schemas.PartitionRef, count schemas.PartitionCount) schemas.PartitionRoute {
	ballot := s.controllers.of(ref).Move(n.ID)
	s.must(n.SetLocation(s.Context(), schemas.Location{Partition: ref, Count: count, Mode: schemas.Attached, Ballot: ballot, Revision: 1}))
	return schemas.PartitionRoute{Index: ref.Index, Ballot: ballot, Node: n.Node}
}

// add gives n a partition with the cluster and its WAL, as a child has them once it has learnt.
func (s *sliced) add(n *testNode, tenant schemas.TenantID, index schemas.PartitionIndex, count schemas.PartitionCount) schemas.PartitionRoute {
	ref := schemas.PartitionRef{Tenant: tenant, Index: index}
	entry := s.place(n, ref, count)
	_, err := n.Import(s.Context(), ref, mainID, client.ImportOptions{Ballot: entry.Ballot, Name: "main", Safekeepers: fake.Route}, bytes.NewReader(s.archive))
	s.must(err)
	return entry
}

func (s *sliced) attachment(n *testNode, tenant schemas.TenantID, index schemas.PartitionIndex) *partition.Attachment {
	a, err := n.held.ForReads(schemas.PartitionRef{Tenant: tenant, Index: index})
	s.must(err)
	return a
}

// stored commits all the WAL, and returns the size of the partition's layers.
func (s *sliced) stored(a *partition.Attachment) int64 {
	t, err := a.Timeline(mainID)
	s.must(err)
	s.must(t.Wait(s.Context(), s.head, time.Minute))
	_, err = a.Commit(s.Context())
	s.must(err)
	_, size := a.StoredSize(mainID)
	return size
}

// compare requires each page that wanted picks to be the same in r as in the whole tenant.
func (s *sliced) compare(r *client.Router, timeline schemas.TimelineID, lsn schemas.LSN, wanted func(schemas.RelTag, schemas.BlockNumber) bool) {
	s.Helper()
	snapshot, err := snapshotOf(s.Context(), s.whole, mainID, lsn)
	s.must(err)
	got, want, compared := make([]byte, schemas.StripeBlocks*schemas.PageSize), make([]byte, schemas.StripeBlocks*schemas.PageSize), 0
	for _, rel := range snapshot.Relations {
		for first := schemas.BlockNumber(0); first < rel.Blocks; first += schemas.StripeBlocks {
			if wanted != nil && !wanted(rel.Tag, first) {
				continue
			}
			size := int(min(rel.Blocks-first, schemas.StripeBlocks)) * schemas.PageSize
			s.must(r.ReadPages(s.Context(), client.PageRequest{Timeline: timeline, Rel: rel.Tag, First: first, LSN: lsn}, got[:size]))
			s.must(s.whole.ReadPages(s.Context(), client.PageRequest{Timeline: mainID, Rel: rel.Tag, First: first, LSN: lsn}, want[:size]))
			if compared++; !bytes.Equal(got[:size], want[:size]) {
				s.Fatalf("the stripe from block %d of %s differs at %s", first, rel.Path, lsn)
			}
		}
	}
	if compared == 0 {
		s.Fatal("no page was compared")
	}
}

// recordEnd returns the end of a record, some tenths into the WAL.
func (s *sliced) recordEnd(tenths schemas.LSN) schemas.LSN {
	found, err := s.node.Locate(s.Context(), thePartition, mainID, client.LocateRequest{At: schemas.Point{LSN: s.origin + (s.head-s.origin)*tenths/10}, Head: s.head})
	s.must(err)
	return found.LSN
}

func (s *sliced) fourHoldWhatOneDoes() {
	route, sum := routeOf(schemas.TenantID{4}), int64(0)
	for index := range schemas.PartitionIndex(4) {
		n := []*testNode{s.node, s.other}[index%2]
		route.Partitions = append(route.Partitions, s.add(n, route.Tenant, index, 4))
		sum += s.stored(s.attachment(n, route.Tenant, index))
	}
	r := client.NewRouter(route, token, nil)
	defer r.Close()
	s.compare(r, mainID, s.recordEnd(7), nil)
	s.compare(r, mainID, s.head, nil)
	one := s.stored(s.attachment(s.node, thePartition.Tenant, 0))
	if s.Logf("one partition stores %d bytes, and four %d", one, sum); sum > one*11/10 {
		s.Error("four partitions store over a tenth more")
	}

	last := schemas.PartitionRef{Tenant: route.Tenant, Index: 3}
	usage, err := s.other.Usage(s.Context(), last, mainID, s.head)
	s.must(err)
	if whole, err := s.node.Usage(s.Context(), thePartition, mainID, s.head); err != nil || usage.LogicalSize != whole.LogicalSize || usage.OldestLSN != s.origin {
		s.Errorf("partition 3 gives %+v, and the whole tenant %+v (%v)", usage, whole, err)
	}
	_, err = s.other.Locate(s.Context(), last, mainID, client.LocateRequest{At: schemas.Point{LSN: s.head}, Head: s.head})
	s.wantError(err, schemas.CodeInvalid, "ask partition 0")
}

// narrowedPartitionDropsForeignKeys takes partition 1 of 2, with a branch, to 1 of 4.
func (s *sliced) narrowedPartitionDropsForeignKeys() {
	tenant, child, at, share := schemas.TenantID{5}, schemas.TimelineID{2}, s.recordEnd(5), kv.Share{Index: 1, Count: 4}
	entry := s.add(s.node, tenant, 1, 2)
	a := s.attachment(s.node, tenant, 1)
	_, err := a.Branch(s.Context(), child, client.BranchOptions{Name: "child", Parent: mainID, At: at, Safekeepers: fake.Route})
	s.must(err)
	before := s.stored(a)
	a.Serve(4)
	s.must(a.Compact(s.Context()))

	s.add(s.other, schemas.TenantID{6}, 1, 4)
	twin := s.attachment(s.other, schemas.TenantID{6}, 1)
	s.stored(twin)
	s.must(twin.Compact(s.Context()))
	if after, born := s.stored(a), s.stored(twin); after > born*11/10 || before < born*12/10 {
		s.Errorf("it went from %d to %d bytes, and one that never had the other keys stores %d", before, after, born)
	}
	r := client.NewRouter(routeOf(tenant, entry), token, nil)
	defer r.Close()
	s.compare(r, mainID, s.recordEnd(8), share.Owns)
	s.compare(r, mainID, s.head, share.Owns)
	s.compare(r, child, at, share.Owns)

	t, err := a.Timeline(mainID)
	s.must(err)
	gone := s.pageWithHash(3, 4)
	_, err = t.Get(s.Context(), nil, schemas.NewKey(schemas.KindPage, gone.Rel, 0), s.head)
	s.wantError(err, schemas.CodeInvalid, "belongs to another partition")
}

func (s *sliced) pageWithHash(index schemas.PartitionIndex, count schemas.PartitionCount) client.PageRequest {
	rel := s.relations[slices.IndexFunc(s.relations, func(r schemas.RelationFile) bool {
		return r.Blocks > 0 && schemas.HashPage(r.Tag, 0).Partition(count) == index
	})]
	return client.PageRequest{Timeline: mainID, Rel: rel.Tag, LSN: s.head}
}
