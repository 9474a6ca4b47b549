package feed

import (
	"encoding/binary"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A standby's status, in its CopyData frame:
//
//	| 'd' | length 4 | 'r' | written 8 | flushed 8 | applied 8 | time 8 | reply wanted 1 |
const (
	statusLength  = 1
	statusTag     = 5
	statusWritten = 6
	statusFlushed = 14
	statusApplied = 22
	statusTime    = 30
	statusSize    = 39

	// postgresEpoch is 2000-01-01, in microseconds since 1970.
	postgresEpoch = 946_684_800_000_000

	lastRepeat = 16 * time.Millisecond
)

// statusWriter reports the commit LSN on one connection.
type statusWriter struct {
	socket    syscall.RawConn
	committed *atomic.Uint64
	// Until the walsender has caught up, a status releases no waiting commit, and it is
	// not looked at again. So it is repeated until one is known to have counted.
	caughtUp atomic.Bool
	overdue  chan struct{} // Holds a token if a status did not fit into the socket.
	stopped  chan struct{}

	mu      sync.Mutex
	message [statusSize]byte
	unsent  []byte                // The tail of message that the socket has yet to take.
	write   func(fd uintptr) bool // writeUnsent, bound once so that send allocates nothing.
}

func startStatusWriter(conn *net.UnixConn, committed *atomic.Uint64) (*statusWriter, error) {
	socket, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	w := &statusWriter{socket: socket, committed: committed, overdue: make(chan struct{}, 1), stopped: make(chan struct{})}
	w.write = w.writeUnsent
	w.message[0], w.message[statusTag] = 'd', 'r'
	binary.BigEndian.PutUint32(w.message[statusLength:], statusSize-statusLength)
	go w.repeat()
	return w, nil
}

func (w *statusWriter) stop() { close(w.stopped) }

// send writes the newest status if the socket has room, and else leaves it to repeat.
func (w *statusWriter) send() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.unsent) > 0 && !w.flush() {
		return
	}
	lsn := w.committed.Load()
	binary.BigEndian.PutUint64(w.message[statusWritten:], lsn)
	binary.BigEndian.PutUint64(w.message[statusFlushed:], lsn)
	binary.BigEndian.PutUint64(w.message[statusApplied:], lsn)
	binary.BigEndian.PutUint64(w.message[statusTime:], uint64(time.Now().UnixMicro()-postgresEpoch))
	w.unsent = w.message[:]
	w.flush()
}

func (w *statusWriter) flush() bool {
	_ = w.socket.Write(w.write) // The reader notices a broken connection.
	if len(w.unsent) == 0 {
		return true
	}
	select {
	case w.overdue <- struct{}{}:
	default:
	}
	return false
}

func (w *statusWriter) writeUnsent(fd uintptr) (done bool) {
	if n, _ := syscall.Write(int(fd), w.unsent); n > 0 {
		w.unsent = w.unsent[n:]
	}
	return true
}

func (w *statusWriter) repeat() {
	for pause := firstPause; ; pause = min(2*pause, lastRepeat) {
		w.send()
		if w.caughtUp.Load() {
			select {
			case <-w.overdue:
			case <-w.stopped:
				return
			}
		}
		select {
		case <-time.After(pause):
		case <-w.stopped:
			return
		}
	}
}
