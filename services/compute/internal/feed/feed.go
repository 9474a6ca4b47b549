// Package feed is an endpoint's synchronous standby: a physical replication client that
// hands PostgreSQL's WAL to the proposer, and tells PostgreSQL how far the quorum has it.
package feed

import (
	"context"
	"crypto/rand"
	"errors"
	"iter"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// Slot is the name of the feed's replication slot.
const Slot = "varve_proposer"

// NewName returns an application_name that no standby or subscription has by chance.
func NewName() string { return Slot + "_" + strings.ToLower(rand.Text()) }

const (
	firstPause = time.Millisecond
	lastPause  = 250 * time.Millisecond
	// socketTimeout is how long a live server's socket may be out of reach.
	socketTimeout = time.Minute
)

// Source says where to read WAL, and where to put it.
type Source struct {
	Socket string           // PostgreSQL's private socket, which asks for no password.
	Name   string           // The one in synchronous_standby_names.
	Users  iter.Seq[string] // The roles to try, in order.
	Start  schemas.LSN      // All before it is committed, and the slot holds all after it.
	// Append takes contiguous WAL, which it must not keep. It may block.
	Append func(ctx context.Context, at schemas.LSN, wal []byte) error
}

// Feed serves one run of one PostgreSQL.
type Feed struct {
	committed   atomic.Uint64
	status      atomic.Pointer[statusWriter] // Nil between connections.
	synchronous chan struct{}
	announce    sync.Once
	latency     stopwatch
}

// New returns a feed that can be told of commits before it runs.
func New() *Feed { return &Feed{synchronous: make(chan struct{})} }

// Synchronous is closed once PostgreSQL has named the feed its synchronous standby.
func (f *Feed) Synchronous() <-chan struct{} { return f.synchronous }

// Commit releases the commits that wait for WAL up to lsn. It is on every commit's
// path, so it writes to the socket itself, and it never blocks.
func (f *Feed) Commit(lsn schemas.LSN) {
	for {
		known := f.committed.Load()
		if uint64(lsn) <= known {
			return
		}
		if f.committed.CompareAndSwap(known, uint64(lsn)) {
			break
		}
	}
	if status := f.status.Load(); status != nil {
		status.send()
	}
	f.latency.stop(lsn, recordCommit)
}

// Run streams until PostgreSQL has shut down with all its WAL acknowledged, which gives
// nil, or until ctx ends. It waits for a server that is starting, and connects again if
// its walsender is terminated. After any other failure the server must be stopped.
func (f *Feed) Run(ctx context.Context, source Source) error {
	f.Commit(source.Start)
	next, reached := source.Start, time.Now()
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		s := session{feed: f, source: source, next: next}
		err := s.runAsAnyUser(ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if _, ok := errors.AsType[interruption](err); !ok {
			return err
		}
		if s.conn != nil {
			reached = time.Now()
		} else if time.Since(reached) > socketTimeout {
			return schemas.Errorf(schemas.CodeInternal, "cannot reach PostgreSQL's private socket: %w", err)
		}
		if next = s.next; s.synchronous {
			slog.WarnContext(ctx, "the WAL feed was interrupted; commits wait until it is back", "lsn", next, "error", err)
			pause = firstPause
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
