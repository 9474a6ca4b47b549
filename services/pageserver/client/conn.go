package client

import (
	"context"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

const writeTimeout = 10 * time.Second

// conn carries many requests at once to one pageserver.
type conn struct {
	wire  *wire.Conn
	slots chan struct{} // One for each call in flight.

	writeMu sync.Mutex
	frame   []byte

	mu     sync.Mutex
	lastID uint64
	// Whoever takes a call out of pending owns its dst. So a late reply never
	// lands in a buffer that has gone back to its caller.
	pending map[uint64]call
	err     error
	// watchdog runs while calls are pending. A timer for each call would wake a thread for each.
	watchdog *time.Timer
	watching bool
	stalled  func() // Called again and again while some call has waited for stallAfter.
}

type call struct {
	dst  []byte
	done chan error
	sent time.Time
}

func newConn(w *wire.Conn, stalled func()) *conn {
	c := &conn{wire: w, slots: make(chan struct{}, protocol.MaxInFlight), pending: map[uint64]call{}, stalled: stalled}
	c.watchdog = time.AfterFunc(time.Hour, c.watch)
	c.watchdog.Stop()
	return c
}

// watch ends the calls that a pageserver has left unanswered for too long.
func (c *conn) watch() {
	var longest time.Duration
	c.mu.Lock()
	for id, waiting := range c.pending {
		waited := time.Since(waiting.sent)
		if longest = max(longest, waited); waited >= attemptTimeout {
			delete(c.pending, id)
			waiting.done <- errStalled
		}
	}
	if c.watching = len(c.pending) > 0; c.watching {
		c.watchdog.Reset(stallAfter / 2)
	}
	c.mu.Unlock()
	if longest >= stallAfter {
		c.stalled()
	}
}

func (c *conn) read(ctx context.Context, request protocol.Request, dst []byte) error {
	select {
	case c.slots <- struct{}{}:
		defer func() { <-c.slots }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	done := make(chan error, 1)
	c.mu.Lock()
	if c.err != nil {
		defer c.mu.Unlock()
		return c.err
	}
	c.lastID++
	request.ID = c.lastID
	c.pending[request.ID] = call{dst: dst, done: done, sent: time.Now()}
	if !c.watching {
		c.watching = true
		c.watchdog.Reset(stallAfter)
	}
	c.mu.Unlock()

	c.send(&request)
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		if _, ours := c.take(request.ID); ours {
			return context.Cause(ctx)
		}
		return <-done
	}
}

func (c *conn) send(request *protocol.Request) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.frame = request.Append(c.frame[:0])
	err := c.wire.SetWriteDeadline(time.Now().Add(writeTimeout))
	if err == nil {
		_, err = c.wire.Write(c.frame)
	}
	if err != nil {
		c.fail(err)
	}
}

func (c *conn) take(id uint64) (call, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	waiting, ok := c.pending[id]
	delete(c.pending, id)
	return waiting, ok
}

// receive hands out replies until the connection fails.
func (c *conn) receive() {
	for {
		t, payload, err := c.wire.Frames.Next()
		fields := wire.NewFields(payload)
		if err == nil && t == wire.TypeError {
			err = fields.Failure()
		}
		if err != nil {
			c.fail(err)
			return
		}
		if waiting, ok := c.take(fields.Uint64()); ok {
			waiting.done <- deliver(t, &fields, waiting.dst)
		}
	}
}

func deliver(t wire.Type, fields *wire.Fields, dst []byte) error {
	if t == protocol.TypeFailure {
		return protocol.ParseFailure(fields)
	}
	pages := fields.Rest()
	if t != protocol.TypePages || len(pages) != len(dst) {
		return schemas.Errorf(schemas.CodeInvalid,
			"a pageserver answered a read of %d bytes with %d, in a frame of type %d: check that both ends run the same release of Varve", len(dst), len(pages), t)
	}
	copy(dst, pages)
	return nil
}

// fail closes the connection, and ends every call on it.
func (c *conn) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = schemas.Errorf(schemas.CodeUnavailable, "lost the pageserver at %s: %w", c.wire.RemoteAddr(), cause)
		_ = c.wire.Close()
	}
	for _, waiting := range c.pending {
		waiting.done <- c.err
	}
	clear(c.pending)
	c.watchdog.Stop()
}

func (c *conn) failed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err != nil
}
