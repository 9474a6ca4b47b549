package safekeeper

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

const (
	maxFrameBytes = 512 << 10
	// A follower that has caught up rests, so that it is not woken for every commit.
	streamPause = 10 * time.Millisecond
	reportPause = 100 * time.Millisecond
	// stallLimit is how long a peer that takes or sends nothing can hold up pruning.
	stallLimit = 30 * time.Second

	anyGeneration = schemas.Generation(math.MaxUint32)
)

// stream sends committed WAL from next on, and empty frames while there is none.
func (s *server) stream(ctx context.Context, conn *wire.Conn, t *timeline, next schemas.LSN) (err error) {
	for err == nil && t.alive.Err() == nil {
		if t.await(ctx, next, anyGeneration, protocol.StreamHeartbeat).commit > next {
			next, err = s.burst(ctx, conn, t, next)
		} else {
			frame, _ := protocol.CommittedFrame(nil, next, 0)
			err = send(conn, frame)
		}
	}
	if err != nil {
		return err
	}
	return context.Cause(t.alive)
}

// burst sends WAL until there is a lull. An idle branch keeps neither a file nor a buffer.
func (s *server) burst(ctx context.Context, conn *wire.Conn, t *timeline, from schemas.LSN) (schemas.LSN, error) {
	c := t.pin(from)
	defer c.close()
	if c.at != from {
		return 0, schemas.Errorf(schemas.CodeStale, "safekeeper %d has pruned timeline %s up to %s, so it has no WAL at %s: start from the last committed txn", s.config.ID, t.ref, c.at, from)
	}
	if err := s.restore(ctx, t, from); err != nil {
		return 0, err
	}
	var frame, wal []byte
	for {
		commit := t.await(ctx, c.at, anyGeneration, protocol.StreamHeartbeat).commit
		if commit <= c.at {
			return c.at, nil
		}
		frame, wal = protocol.CommittedFrame(frame, c.at, int(min(commit-c.at, maxFrameBytes)))
		if err := c.read(wal); err != nil {
			return 0, err
		}
		if err := send(conn, frame); err != nil {
			return 0, err
		}
		s.metrics.served.Add(ctx, int64(len(wal)))
		if c.at == commit {
			sleep(ctx, streamPause)
		}
	}
}

// report sends the commit LSN, by which a follower chooses whom to read from. It uses
// nothing but the view, so the timeline can be evicted under it.
func report(ctx context.Context, conn *wire.Conn, t *timeline) error {
	var frame []byte
	for sent := (protocol.Progress{}); t.alive.Err() == nil; {
		v := t.await(ctx, sent.Commit, sent.Generation, protocol.WatchHeartbeat)
		now := protocol.Progress{Commit: v.commit, Oldest: v.Oldest, Generation: v.conf.Generation}
		frame = protocol.AppendProgress(frame[:0], now)
		if err := send(conn, frame); err != nil {
			return err
		}
		// The first rise is never held back: a new branch is waiting for it.
		if sent.Commit != 0 && now.Commit > sent.Commit {
			sleep(ctx, reportPause)
		}
		sent = now
	}
	return context.Cause(t.alive)
}

// donate sends a peer the timeline as it is now, while appends go on.
func (s *server) donate(ctx context.Context, conn *wire.Conn, t *timeline, from schemas.LSN) error {
	c := t.pin(from)
	defer c.close()
	if err := s.restore(ctx, t, c.at); err != nil {
		return err
	}
	snapshot := protocol.Snapshot{Origin: t.origin, From: c.at, Horizon: t.look().horizon}
	err := t.locked(func() error {
		snapshot.Copy = t.acceptor.Copy()
		c.reach(snapshot.Flush)
		return nil
	})
	if err != nil {
		return err
	}
	frame := protocol.AppendSnapshot(nil, snapshot)
	wal := make([]byte, min(max(snapshot.Flush, c.at)-c.at, maxFrameBytes))
	for {
		if err := send(conn, frame); err != nil || c.at >= snapshot.Flush {
			return err
		}
		wal = wal[:min(snapshot.Flush-c.at, maxFrameBytes)]
		if err := c.read(wal); err != nil {
			return err
		}
		frame = protocol.AppendPiece(frame[:0], wal)
	}
}

func send(conn *wire.Conn, frame []byte) error {
	deadline := conn.SetWriteDeadline(time.Now().Add(stallLimit))
	_, err := conn.Write(frame)
	return errors.Join(deadline, err)
}
