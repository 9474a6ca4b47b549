package pageserver

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/partition"
	"github.com/pgvarve/varve/services/pageserver/internal/pgdata"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

const (
	// lsnWait bounds the wait for WAL. It is shorter than a client's own limit, so that
	// the client learns the cause.
	lsnWait        = 10 * time.Second
	replyTimeout   = 30 * time.Second
	acceptPause    = 100 * time.Millisecond
	maxConnections = 4096
)

var replies = sync.Pool{New: func() any { return new([]byte) }}

// servePages answers GetPage on listener until ctx ends.
func (s *server) servePages(ctx context.Context, listener net.Listener) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	slots := make(chan struct{}, maxConnections)
	for {
		slots <- struct{}{}
		raw, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil { // Such as running out of file descriptors, which passes.
			slog.Warn("cannot accept a connection", "error", err)
			<-slots
			time.Sleep(acceptPause)
			continue
		}
		connections.Go(func() {
			defer func() { <-slots }()
			s.serveConnection(ctx, raw)
		})
	}
}

// pageConn is one client's connection. Its workers answer in any order, so that a read
// that waits for WAL or a download holds up no other.
type pageConn struct {
	*wire.Conn
	writeMu sync.Mutex
	reads   readShare
}

func (s *server) serveConnection(ctx context.Context, raw net.Conn) {
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	greeted, err := wire.Accept(raw, protocol.GetPage, s.token)
	if err != nil {
		slog.Debug("refused a connection", "peer", raw.RemoteAddr(), "error", err)
		return
	}
	c, requests := &pageConn{Conn: greeted, reads: s.reads.share()}, make(chan protocol.Request)
	defer close(requests)
	for started := 0; ; {
		request, ok := c.next()
		if !ok {
			return
		}
		select {
		case requests <- request:
			continue
		default:
		}
		if started < protocol.MaxInFlight {
			started++
			workers.Go(func() {
				for request := range requests {
					s.answer(ctx, c, &request)
				}
			})
		}
		requests <- request
	}
}

func (c *pageConn) next() (request protocol.Request, ok bool) {
	t, payload, err := c.Frames.Next()
	if err != nil {
		return request, false
	}
	if request, err = protocol.ParseRequest(payload); t != protocol.TypeRequest {
		err = schemas.Errorf(schemas.CodeInvalid, "a frame of type %d is not a request: check that both ends run the same release of Varve", t)
	}
	if err != nil {
		c.send(wire.AppendError(wire.Begin(nil, wire.TypeError), err))
	}
	return request, err == nil
}

func (c *pageConn) send(frame []byte) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	err := c.SetWriteDeadline(time.Now().Add(replyTimeout))
	if err == nil {
		_, err = c.Write(wire.Finish(frame, 0))
	}
	if err != nil {
		_ = c.Close() // The client asks again, on a new connection.
	}
}

func (s *server) answer(ctx context.Context, c *pageConn, request *protocol.Request) {
	began := time.Now()
	a, t, err := s.timelineFor(ctx, request)
	if err == nil {
		if err = c.reads.admit(ctx, request.Count); err == nil {
			defer c.reads.release(request.Count)
		}
	}
	buf := replies.Get().(*[]byte)
	defer replies.Put(buf)
	frame := protocol.BeginReply((*buf)[:0], protocol.TypePages, request.ID)
	if err == nil {
		frame, err = readPages(ctx, t, frame, request)
	}
	if errors.Is(err, kv.ErrForeign) { // The partition was split after it had admitted the request.
		err = cmp.Or(a.Admit(request.Hash), err)
	}
	if err != nil {
		frame = protocol.AppendFailure(protocol.BeginReply((*buf)[:0], protocol.TypeFailure, request.ID), err)
	} else {
		metrics.PagesServed.Add(ctx, int64(request.Count))
	}
	*buf = frame
	c.send(frame)
	metrics.GetPageSeconds.Record(ctx, time.Since(began).Seconds())
}

// timelineFor waits only for NotModifiedSince, since later WAL cannot matter.
func (s *server) timelineFor(ctx context.Context, request *protocol.Request) (*partition.Attachment, *timeline.Timeline, error) {
	if err := request.Check(); err != nil {
		return nil, nil, err
	}
	a, err := s.partitions.ForReads(request.Partition)
	if schemas.CodeOf(err) == schemas.CodeUnavailable {
		return nil, nil, protocol.Refuse(protocol.ObjectNotFound, 0, "%v", err)
	}
	if err == nil {
		err = a.Admit(request.Hash)
	}
	if err != nil {
		return nil, nil, err
	}
	t, err := readable(ctx, a, request.Timeline, request.NotModifiedSince)
	return a, t, err
}

func readPages(ctx context.Context, t *timeline.Timeline, dst []byte, request *protocol.Request) ([]byte, error) {
	for {
		// The pages are the same at every LSN between the request's two.
		lsn := min(max(request.NotModifiedSince, t.Cutoff()), request.LSN)
		pages, err := pgdata.ReadPages(ctx, t, dst, request.Rel, request.First, request.Count, lsn)
		if lsn == request.LSN || !errors.Is(err, timeline.ErrCollected) {
			return pages, err
		}
	}
}

// readable returns a timeline once it can be read at lsn.
func readable(ctx context.Context, a *partition.Attachment, id schemas.TimelineID, lsn schemas.LSN) (*timeline.Timeline, error) {
	t, err := a.TimelineForReads(ctx, id)
	if err != nil {
		return nil, err
	}
	if lsn < t.Origin.Start {
		return nil, schemas.Errorf(schemas.CodeInvalid, "cannot read timeline %s at %s: its history starts at %s", id, lsn, t.Origin.Start)
	}
	return t, t.Wait(ctx, lsn, lsnWait)
}
