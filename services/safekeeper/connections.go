package safekeeper

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

const (
	maxConnections = 16 << 10
	openTimeout    = 5 * time.Second
	acceptPause    = 50 * time.Millisecond
	lingerTimeout  = time.Second
)

// accept serves the binary protocol, and returns once every connection has ended.
func (s *server) accept(ctx context.Context, listener net.Listener) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	stop := context.AfterFunc(ctx, func() { _ = listener.Close() })
	defer stop()
	slots := make(chan struct{}, maxConnections)
	for ctx.Err() == nil {
		slots <- struct{}{}
		raw, err := listener.Accept()
		if err != nil {
			<-slots
			if ctx.Err() == nil { // Out of descriptors, most likely, which passes.
				slog.Warn("Cannot accept a connection", "error", err)
				sleep(ctx, acceptPause)
			}
			continue
		}
		connections.Go(func() {
			s.serveConnection(ctx, raw)
			<-slots
		})
	}
	return nil
}

func (s *server) serveConnection(ctx context.Context, raw net.Conn) {
	defer raw.Close()
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	defer stop()
	conn, err := wire.Accept(raw, protocol.WAL, s.config.Token)
	if err != nil {
		return
	}
	err = s.checked(s.serveTimeline(ctx, conn))
	if code := schemas.CodeOf(err); code == schemas.CodeInvalid || code == schemas.CodeBroken {
		slog.Warn("Refused a connection", "peer", raw.RemoteAddr(), "error", err)
	}
	// Closing with unread input resets the connection, which could lose the error.
	if err != nil && conn.SetDeadline(time.Now().Add(lingerTimeout)) == nil && conn.WriteError(err) == nil {
		_, _ = io.Copy(io.Discard, raw)
	}
}

func (s *server) serveTimeline(ctx context.Context, conn *wire.Conn) error {
	deadline := conn.SetReadDeadline(time.Now().Add(openTimeout))
	open, err := protocol.ReadOpen(conn.Frames)
	if err := errors.Join(deadline, err, conn.SetReadDeadline(time.Time{})); err != nil {
		return err
	}
	if open.Purpose == protocol.Identify {
		return send(conn, protocol.AppendIdentity(nil, s.config.ID))
	}
	if open.Node != s.config.ID {
		return schemas.Errorf(schemas.CodeInvalid, "this is safekeeper %d, not %d: check the addresses with `varve safekeeper list`", s.config.ID, open.Node)
	}
	t, err := s.timelines.get(open.Timeline)
	if err != nil {
		return err
	}
	if open.Purpose != protocol.Propose {
		conn.Frames = nil // Nothing more is read, and its buffer is most of what a watcher would cost.
	}
	switch {
	case open.Purpose == protocol.Propose:
		// Whoever asked for the head may still be waiting for a pageserver to reach it.
		return errors.Join(s.receive(ctx, conn, t), t.checkpoint(), t.rest())
	case open.Purpose == protocol.Copy:
		return s.donate(ctx, conn, t, open.From)
	case open.From < t.origin.Start:
		return schemas.Errorf(schemas.CodeInvalid, "timeline %s has no WAL at %s: its own begins at %s", open.Timeline, open.From, t.origin.Start)
	case open.Purpose == protocol.Follow:
		return s.stream(ctx, conn, t, open.From)
	case open.Purpose == protocol.Watch:
		return report(ctx, conn, t)
	}
	return schemas.Errorf(schemas.CodeInvalid, "a connection has the unknown purpose %d: upgrade this safekeeper", open.Purpose)
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
