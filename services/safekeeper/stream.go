package safekeeper

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

const (
	maxFrameBytes = 512 << 10
	// A follower that has caught up rests, so that it is not woken for every commit.
	streamPause = 10 * time.Millisecond
	reportPause = 100 * time.Millisecond
	heartbeat   = time.Second
)

// stream sends committed WAL from next on, and empty frames while there is none.
func (s *server) stream(ctx context.Context, conn *wire.Conn, t *timeline, next schemas.LSN) error {
	reader := walstore.NewReader(t.dir, t.origin)
	defer reader.Close()
	var frame, wal []byte
	for t.alive.Err() == nil {
		commit := max(t.awaitCommit(ctx, next, heartbeat), next)
		if commit == next { // An idle branch keeps neither a file nor a buffer.
			reader.Close()
			frame = nil
		}
		frame, wal = protocol.CommittedFrame(frame, next, int(min(commit-next, maxFrameBytes)))
		if err := reader.ReadAt(wal, next); err != nil {
			return err
		}
		if t.alive.Err() != nil {
			break // The files that were read may be those of a timeline made since.
		}
		if _, err := conn.Write(frame); err != nil {
			return err
		}
		s.metrics.served.Add(ctx, int64(len(wal)))
		if next += schemas.LSN(len(wal)); next == commit {
			sleep(ctx, streamPause)
		}
	}
	return context.Cause(t.alive)
}

// report sends the commit LSN, by which a follower chooses whom to read from.
func report(ctx context.Context, conn *wire.Conn, t *timeline) error {
	var frame []byte
	for sent := schemas.LSN(0); t.alive.Err() == nil; {
		commit := t.awaitCommit(ctx, sent, heartbeat)
		frame, _ = protocol.CommittedFrame(frame, commit, 0)
		if _, err := conn.Write(frame); err != nil {
			return err
		}
		// The first rise is never held back: a new branch is waiting for it.
		if sent != 0 && commit > sent {
			sleep(ctx, reportPause)
		}
		sent = commit
	}
	return context.Cause(t.alive)
}
