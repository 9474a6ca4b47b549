// Package partition runs the partitions that a pageserver holds: it loads them under
// a txn, feeds their timelines, commits their layers, and warms secondaries.
package partition

import (
	"context"
	"io"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// Env is what all of a process's partitions share.
type Env struct {
	Node       schemas.NodeID
	Dir        string
	Store      objectstore.Store
	Controller Controller
	Follow     Follow
	// Heatmap asks the pageserver whose REST API is at holder.
	Heatmap func(ctx context.Context, holder string, ref schemas.PartitionRef) (client.Heatmap, error)
	Format  Format
	// MemoryBudget covers open and frozen layers, and the cache of layers' indexes.
	MemoryBudget       int64
	CheckpointDistance int64
	// LeaseGrace is how long cutoffs stand still after a load, which forgets all leases,
	// or after the end of the move that the load was part of.
	LeaseGrace time.Duration
	// PutSettle is how long a PUT whose fate is unknown gets to land, before its txn is acknowledged.
	PutSettle time.Duration
	Disk      shelf.Disk
}

// Controller grants txns, and knows where things are.
type Controller interface {
	BeginTxn(context.Context, schemas.BeginTxn) (schemas.TxnGrant, error)
	CommitTxn(context.Context, schemas.CommitTxn) (schemas.CommitGrant, error)
	AcknowledgeTxns(context.Context, schemas.AcknowledgeTxns) error
	Route(context.Context, schemas.TenantID) (schemas.TenantRoute, error)
	SafekeeperRoute(context.Context, schemas.TimelineRef) (schemas.SafekeeperRoute, error)
}

// Follow delivers a timeline's committed WAL until it fails or ctx ends. It adds the token.
type Follow func(ctx context.Context, source safekeeper.FollowConfig, deliver func(at schemas.LSN, wal []byte) error) error

// Format is all that a partition needs to know of what its keys and its WAL mean.
type Format interface {
	Rebuild(dst []byte, key schemas.Key, versions []kv.Version) ([]byte, error)
	// Keeps reports whether a key belongs in a partition.
	Keeps(share kv.Share, key schemas.Key) bool
	Import(ctx context.Context, tar io.Reader, share kv.Share, put func(schemas.Key, []byte) error) (schemas.LogOrigin, error)
	NewIngest(ctx context.Context, w kv.Writer, share kv.Share, origin schemas.LogOrigin, from schemas.LSN) (Ingest, error)
	// RecordAt finds the last record that ends at or before at, which t has ingested.
	// Outside partition 0 it may find only the end of an earlier one, or zero.
	RecordAt(ctx context.Context, t *timeline.Timeline, at schemas.LSN) (start, end schemas.LSN, err error)
	// Keyspace returns the keys that exist at lsn, for a history that starts at oldest.
	Keyspace(ctx context.Context, r kv.Reader, share kv.Share, lsn, oldest schemas.LSN) (kv.Keyspace, error)
	// LSNAt returns how far, between from and head, the log had come at a time.
	LSNAt(ctx context.Context, r kv.Reader, from, head schemas.LSN, at time.Time) (schemas.LSN, error)
	TimeAt(ctx context.Context, r kv.Reader, lsn schemas.LSN) (time.Time, error)
}

// Ingest turns WAL into versions. Feed returns the end of the last record wholly put.
type Ingest interface {
	Feed(ctx context.Context, wal []byte) (schemas.LSN, error)
	// Narrow gives the share that the next Feed keeps.
	Narrow(kv.Share)
}
