// Package endpoint keeps PostgreSQL running on one timeline. Every start, be it the first
// or one after a crash, holds an election and builds a new data directory from storage.
package endpoint

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir"
	"github.com/pgvarve/varve/services/compute/internal/postmaster"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pgproc"
)

// Proposer is the winner of an election among a timeline's safekeepers.
type Proposer interface {
	Start() schemas.LSN
	Append(ctx context.Context, at schemas.LSN, wal []byte) error
	Committed() schemas.LSN
	Head(ctx context.Context) (schemas.LSN, error)
	SetRoute(schemas.SafekeeperRoute) error
	Done() <-chan struct{}
	Err() error
	Close()
}

// Pages reads from a tenant's pageservers, wherever they are.
type Pages interface {
	ReadPages(ctx context.Context, request pageserver.PageRequest, dst []byte) error
	Hold(ctx context.Context, timeline schemas.TimelineID, oldest func() schemas.LSN)
	Snapshot(ctx context.Context, timeline schemas.TimelineID, lsn schemas.LSN) (io.ReadCloser, error)
	Close()
}

// Environment is what the endpoints of one agent share.
type Environment struct {
	Dir     string              // Holds a home for each endpoint, and nothing else.
	DataDir schemas.DataDirMode // Empty for the best to be had.
	// MaxUnsentBytes is how far PostgreSQL's WAL may get ahead of the quorum. Waiting
	// commits hold back short transactions, but nothing else holds back a long one.
	MaxUnsentBytes uint64
	// StopTimeout is how long a clean stop waits for the last acknowledgement.
	StopTimeout time.Duration
	// Overdue, if set, is closed when the agent can wait no longer for clean stops.
	Overdue     <-chan struct{}
	CacheBudget int64 // Of each endpoint's clean fetched blocks; zero for none.
	Pacing      Pacing

	Find      func(schemas.PGVersion) (pgproc.Install, error)
	Elect     func(ctx context.Context, ref schemas.TimelineRef, route schemas.SafekeeperRoute, onCommit func(schemas.LSN)) (Proposer, error)
	OpenPages func(schemas.TenantID) Pages
}

// whileStopping bounds a wait in a clean stop.
func (e *Environment) whileStopping(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(ctx, e.StopTimeout)
	go func() {
		select {
		case <-e.Overdue:
			cancel()
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}

// Clean ends the processes, and removes the mounts and files, that were left in a home.
func Clean(homeDir string) error {
	if err := pgproc.StopOrphan(filepath.Join(homeDir, postmaster.DataDir)); err != nil {
		return err
	}
	if err := datadir.Clean(homeDir); err != nil {
		return err
	}
	return os.RemoveAll(homeDir)
}
