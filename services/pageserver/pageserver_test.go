package pageserver

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

// The table spans two stripes. Each of its rows fills most of a page, and ends it.
const (
	workload = `CREATE TABLE t (v text); ALTER TABLE t ALTER v SET STORAGE plain;
		INSERT INTO t SELECT repeat(md5(i::text), 130) FROM generate_series(1, 2100) i`
	tableBlocks = 2100
	rowTail     = 4000
)

// tenant is a cluster with the workload's table.
type tenant struct {
	*cluster
	holder *testNode
	route  atomic.Pointer[schemas.TenantRoute] // What a refresh gets.
	router *client.Router
	origin schemas.LogOrigin
	table  client.PageRequest
	file   []byte // The table, as PostgreSQL wrote it.
}

func TestPostgreSQLPagesOverTheWire(t *testing.T) {
	c := &tenant{cluster: newCluster(t)}
	c.holder = c.start(1)
	c.route.Store(new(c.attach(c.holder)))
	pg, origin, head := c.load(c.holder, workload)
	c.router = client.NewRouter(*c.route.Load(), token, func(context.Context) (schemas.TenantRoute, error) { return *c.route.Load(), nil })
	defer c.router.Close()

	snapshot, err := snapshotOf(t.Context(), c.router, mainID, head)
	c.must(err)
	table := snapshot.Relations[slices.IndexFunc(snapshot.Relations, func(r schemas.RelationFile) bool { return r.Blocks == tableBlocks })]
	c.origin, c.table = origin, client.PageRequest{Timeline: mainID, Rel: table.Tag, LSN: head + 1<<30, NotModifiedSince: head}
	c.file, err = os.ReadFile(filepath.Join(pg.DataDir, table.Path))
	c.must(err)
	c.must(c.readTable(t.Context(), c.table))

	// They share the tenant, because initdb is slow.
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"bad reads fail at once", c.badReadsFail},
		{"a branch starts at a record's end", c.branchStartsAtARecordsEnd},
		{"no read fails during moves", c.noReadFailsDuringMoves},
		{"a read finds the new holder of a dead node's partition", c.readFindsTheNewHolder},
	} {
		t.Run(step.name, func(sub *testing.T) {
			c.T = sub
			step.run()
		})
	}
	c.T = t
}

func (c *tenant) readTable(ctx context.Context, request client.PageRequest) error {
	got := make([]byte, len(c.file))
	if err := c.router.ReadPages(ctx, request, got); err != nil {
		return err
	}
	for end := schemas.PageSize; end <= len(got); end += schemas.PageSize {
		if !bytes.Equal(got[end-rowTail:end], c.file[end-rowTail:end]) {
			return fmt.Errorf("block %d differs from PostgreSQL's", end/schemas.PageSize-1)
		}
	}
	return nil
}

func (c *tenant) badReadsFail() {
	read := func(change func(*client.PageRequest)) error {
		request := c.table
		change(&request)
		return c.router.ReadPages(c.Context(), request, make([]byte, schemas.PageSize))
	}
	c.wantError(read(func(r *client.PageRequest) { r.First = tableBlocks }), schemas.CodeNotFound, "2100 blocks")
	c.wantError(read(func(r *client.PageRequest) { r.Timeline[0] = 9 }), schemas.CodeNotFound, "no timeline")
	c.wantError(read(func(r *client.PageRequest) { r.NotModifiedSince = c.origin.Start }), schemas.CodeNotFound, "does not exist")
	c.wantError(read(func(r *client.PageRequest) { r.NotModifiedSince = 1 }), schemas.CodeInvalid, "history starts")
	c.wantError(read(func(r *client.PageRequest) { r.LSN = 1 }), schemas.CodeInvalid, "must not be later")
	_, err := snapshotOf(c.Context(), c.router, mainID, c.table.NotModifiedSince-1)
	c.wantError(err, schemas.CodeInvalid, "no record")

	stranger := client.NewRouter(*c.route.Load(), "another token", nil)
	defer stranger.Close()
	c.wantError(stranger.ReadPages(c.Context(), c.table, make([]byte, schemas.PageSize)), schemas.CodeUnauthorized, "token")
}

func (c *tenant) branchStartsAtARecordsEnd() {
	parent, at := mainID, (c.origin.Start+c.table.NotModifiedSince)/2|1
	for generation := range byte(2) {
		id := schemas.TimelineID{2, generation}
		origin, err := c.holder.Branch(c.Context(), thePartition, id, client.BranchOptions{Ballot: 1, Name: "child", Parent: parent, At: at})
		c.must(err)
		want, err := snapshotOf(c.Context(), c.router, mainID, origin.Start)
		c.must(err)
		got, err := snapshotOf(c.Context(), c.router, id, origin.Start)
		c.must(err)
		if origin.Start > at || at-origin.Start > schemas.PageSize || got.LastRecord != want.LastRecord || !slices.Equal(got.Relations, want.Relations) {
			c.Fatalf("a branch at %s starts at %s, after the record at %s, and differs from its parent", at, origin.Start, got.LastRecord)
		}
		parent, at = id, origin.Start
	}
	c.wantError(c.holder.DeleteTimeline(c.Context(), thePartition, parent, 0), schemas.CodeStale, "ballot 0")
	c.must(c.holder.DeleteTimeline(c.Context(), thePartition, parent, 1))
}

func (c *tenant) noReadFailsDuringMoves() {
	var readers errgroup.Group
	var reads atomic.Int64
	var moved atomic.Bool
	for range 2 {
		readers.Go(func() (err error) {
			for ; err == nil && !moved.Load(); reads.Add(1) {
				err = c.readTable(c.Context(), c.table)
			}
			reads.Add(1 << 20)
			return err
		})
	}
	source, target := c.holder, c.start(2)
	for range 2 {
		old := *c.route.Load()
		_, err := source.Commit(c.Context(), thePartition, old.Partitions[0].Ballot)
		c.must(err)
		route := c.attach(target)
		c.route.Store(&route)
		c.router.Update(route)
		c.router.Update(old) // A delayed notice.
		c.route.Store(&old)  // So that no refresh can make up for taking it.
		c.locate(source, schemas.Detached, route.Partitions[0].Ballot)
		before := reads.Load()
		fake.Eventually(c, "reads go on", func() bool { return reads.Load() >= min(before+3, 1<<20) })
		c.route.Store(&route)
		source, target = target, source
	}
	moved.Store(true)
	c.must(readers.Wait())
}

func (c *tenant) readFindsTheNewHolder() {
	c.holder.stop()
	done := make(chan error)
	go func() { done <- c.readTable(c.Context(), c.table) }()
	c.route.Store(new(c.attach(c.start(3))))
	c.must(<-done)
}

func TestRequestForAnotherPartitionIsRefused(t *testing.T) {
	c := newCluster(t)
	c.count = 2
	n := c.start(1)
	c.attach(n)
	conn, err := wire.Dial(t.Context(), n.Data, protocol.GetPage, token)
	c.must(err)
	defer conn.Close()
	ask := func(request protocol.Request) error {
		_, err := conn.Write(request.Append(nil))
		c.must(err)
		kind, payload, err := conn.Frames.Next()
		c.must(err)
		fields := wire.NewFields(payload)
		if id := fields.Uint64(); kind != protocol.TypeFailure || id != request.ID {
			t.Fatalf("request %d got a frame of type %d for request %d", request.ID, kind, id)
		}
		return fields.Failure()
	}
	request := protocol.Request{ID: 7, Partition: thePartition, Count: 1}
	for ; request.Hash.Partition(c.count) != 1; request.Hash = schemas.HashPage(request.Rel, 0) {
		request.Rel.Relation++
	}
	c.wantError(ask(request), schemas.CodeUnavailable, "belongs to partition 1 of 2")
	request.Hash++
	c.wantError(ask(request), schemas.CodeInvalid, "is not the hash")
	request.First, request.Count = schemas.StripeBlocks-1, 2
	c.wantError(ask(request), schemas.CodeInvalid, "within one stripe")
}

func TestRunRefusesAnIncompleteConfig(t *testing.T) {
	newCluster(t).wantError(Run(t.Context(), Config{}), schemas.CodeInvalid, "a pageserver needs")
}
