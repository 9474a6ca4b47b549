package client

import (
	"net"
	"sync"
	"syscall"

	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

// maxQueuedBytes is more than the window lets through. Only probes can pile up so far.
const maxQueuedBytes = 16 << 20

// link sends frames to one safekeeper and never blocks the sender. While the socket
// has room, the sender's own goroutine writes to it, which spares each commit a
// hand-off. What does not fit goes to a goroutine that lasts until it is written.
type link struct {
	conn    net.Conn
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // Made once: a closure for each write would allocate.
	writers sync.WaitGroup

	mu       sync.Mutex
	queued   []byte
	draining bool // A goroutine is writing, and nothing may overtake it.
}

func newLink(conn net.Conn) (*link, error) {
	l := &link{conn: conn}
	socket, direct := conn.(syscall.Conn)
	if !direct {
		return l, nil // All goes through drain.
	}
	l.attempt = func(fd uintptr) bool {
		// Whatever the error is, drain waits it out or meets it again.
		if n, err := syscall.Write(int(fd), l.queued); err == nil {
			l.queued = l.queued[:copy(l.queued, l.queued[n:])]
		}
		return true
	}
	var err error
	l.raw, err = socket.SyscallConn()
	return l, err
}

func (l *link) send(m *consensus.Message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queued) > maxQueuedBytes {
		l.cut()
		return
	}
	l.queued = protocol.AppendMessage(l.queued, m)
	if l.draining {
		return
	}
	if l.raw != nil {
		_ = l.raw.Write(l.attempt) // It fails only on a closed socket, which the reader reports.
	}
	if len(l.queued) > 0 {
		l.draining = true
		l.writers.Go(l.drain)
	}
}

func (l *link) drain() {
	var batch []byte
	for {
		l.mu.Lock()
		batch, l.queued = l.queued, batch[:0]
		l.draining = len(batch) > 0
		l.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		if _, err := l.conn.Write(batch); err != nil {
			l.cut()
			return
		}
	}
}

// cut breaks the connection. Its reader then tells the state machine.
func (l *link) cut() { _ = l.conn.Close() }
