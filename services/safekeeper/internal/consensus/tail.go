package consensus

import "github.com/pgvarve/varve/schemas"

// maxIdleTail is the most memory that an empty tail holds on to.
const maxIdleTail = 4 << 20

// tail is the end of the log, in the proposer's memory.
type tail struct {
	start   schemas.LSN // Of buf[dropped].
	buf     []byte
	dropped int
}

func (t *tail) end() schemas.LSN { return t.start + schemas.LSN(len(t.buf)-t.dropped) }

// append is the only method that moves bytes, so slices stay valid until it is called.
func (t *tail) append(wal []byte) {
	if live := t.buf[t.dropped:]; t.dropped >= len(live) {
		t.buf, t.dropped = t.buf[:copy(t.buf, live)], 0
	}
	t.buf = append(t.buf, wal...)
}

func (t *tail) slice(at, size schemas.LSN) []byte {
	return t.buf[t.dropped+int(at-t.start):][:size]
}

func (t *tail) dropBefore(lsn schemas.LSN) {
	lsn = min(max(lsn, t.start), t.end())
	t.dropped, t.start = t.dropped+int(lsn-t.start), lsn
	if t.dropped == len(t.buf) && cap(t.buf) > maxIdleTail {
		t.buf, t.dropped = nil, 0
	}
}
