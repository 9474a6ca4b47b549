package pageserver

import (
	"archive/tar"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/partition"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const token schemas.Secret = "the token"

var (
	thePartition = schemas.PartitionRef{Tenant: schemas.TenantID{1}}
	mainID       = schemas.TimelineID{1}
)

// cluster is pageservers on loopback, which hold one partition.
type cluster struct {
	*testing.T
	controller *fake.Controller
	store      *fake.Store
	watched    objectstore.Store // The store whose health the nodes report, if any.
	logs       *fake.Logs
	count      schemas.PartitionCount
	revision   schemas.Revision
	catalog    partition.Controller // In place of controller, for several partitions.
	archive    []byte               // What load has imported.
}

type testNode struct {
	schemas.Node
	*client.Client
	stop func()
	held *partition.Set
}

func newCluster(t *testing.T) *cluster {
	return &cluster{T: t, controller: &fake.Controller{}, store: fake.NewStore(t), logs: fake.NewLogs(50_001), count: 1}
}

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) wantError(err error, code schemas.Code, text string) {
	c.Helper()
	if schemas.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		c.Fatalf("got %q error %v, want %q with %q", schemas.CodeOf(err), err, code, text)
	}
}

// start runs a pageserver on an empty folder.
func (c *cluster) start(id schemas.NodeID) *testNode {
	api, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	data, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	s := &server{token: token, store: c.watched, reads: newReadBudget(8 << 20), partitions: partition.NewSet(partition.Env{
		Node: id, Dir: c.TempDir(), Store: c.store, Controller: cmp.Or(c.catalog, partition.Controller(c.controller)), Follow: c.logs.Follow, Format: postgresFormat{},
		Heatmap: heatmapFrom(token), MemoryBudget: 16 << 20, CheckpointDistance: 4 << 20,
	})}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() {
		done <- s.serve(ctx, api, data, func(context.Context) (schemas.Assignment, error) { return schemas.Assignment{}, nil })
	}()
	node := schemas.Node{ID: id, API: "http://" + api.Addr().String(), Data: data.Addr().String()}
	n := &testNode{Node: node, Client: client.New(node, token), held: s.partitions, stop: sync.OnceFunc(func() {
		cancel()
		c.must(<-done)
	})}
	c.Cleanup(n.stop)
	return n
}

func (c *cluster) locate(n *testNode, mode schemas.LocationMode, ballot schemas.Ballot) {
	c.revision++
	c.must(n.SetLocation(c.Context(), schemas.Location{Partition: thePartition, Count: c.count, Mode: mode, Ballot: ballot, Revision: c.revision}))
}

func (c *cluster) attach(n *testNode) schemas.TenantRoute {
	ballot := c.controller.Move(n.ID)
	c.locate(n, schemas.Attached, ballot)
	return schemas.TenantRoute{Tenant: thePartition.Tenant, Partitions: []schemas.PartitionRoute{{Ballot: ballot, Node: n.Node}}}
}

// load imports a new PostgreSQL cluster into n, at ballot 1, and commits the WAL of
// statements. It returns the stopped server and the end of its last record.
func (c *cluster) load(n *testNode, statements ...string) (*pgtest.Server, schemas.LogOrigin, schemas.LSN) {
	pg := pgtest.Init(c, "full_page_writes=off", "autovacuum=off", "wal_keep_size=1GB")
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	c.must(w.AddFS(os.DirFS(pg.DataDir)))
	c.must(w.Close())
	c.archive = archive.Bytes()
	var origin schemas.LogOrigin
	for range 2 {
		var err error
		origin, err = n.Import(c.Context(), thePartition, mainID, client.ImportOptions{Ballot: 1, Name: "main", Safekeepers: fake.Route}, bytes.NewReader(archive.Bytes()))
		c.must(err)
	}
	pg.Start(c)
	conn, err := pgconn.Connect(c.Context(), pg.URL)
	c.must(err)
	for _, statement := range statements {
		_, err = conn.Exec(c.Context(), statement).ReadAll()
		c.must(err)
	}
	c.must(conn.Close(c.Context()))
	pg.Stop(c)

	var log []byte
	for at := origin.Start; ; at = origin.Start + schemas.LSN(len(log)) {
		segment, err := os.ReadFile(filepath.Join(pg.DataDir, "pg_wal", wal.SegmentName(at, origin.SegmentSize)))
		if err != nil {
			break
		}
		log = append(log, segment[at%schemas.LSN(origin.SegmentSize):]...)
	}
	scanner := wal.NewScanner(origin.Start, origin.SegmentSize)
	_ = scanner.Feed(log) // It stops at the zeros after the last record.
	c.logs.Append(mainID, origin.Start, log[:scanner.Boundary()-origin.Start])
	return pg, origin, scanner.Boundary()
}

func snapshotOf(ctx context.Context, r *client.Router, id schemas.TimelineID, lsn schemas.LSN) (s schemas.Snapshot, err error) {
	body, err := r.Snapshot(ctx, id, lsn)
	if err != nil {
		return s, err
	}
	defer body.Close()
	archive := tar.NewReader(body)
	if header, err := archive.Next(); err != nil || header.Name != schemas.SnapshotEntry {
		return s, fmt.Errorf("the snapshot starts with %v: %w", header, err)
	}
	if err := json.NewDecoder(archive).Decode(&s); err != nil {
		return s, err
	}
	_, err = io.Copy(io.Discard, body)
	return s, err
}
