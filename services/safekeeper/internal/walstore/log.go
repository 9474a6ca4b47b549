// Package walstore keeps a safekeeper's files: for each timeline a control file and a
// log, whose segments are named and laid out as in pg_wal, so that pg_waldump reads them.
//
// The log's end is stored nowhere. Recovery finds it by scanning from the commit LSN
// in the control file, so an append costs one write and a batch one fdatasync. That
// rests on one invariant: past the end of the log, every byte on disk is zero.
package walstore

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	// Blocks are allocated ahead of short writes, by writing zeros, so that their
	// fdatasync has no metadata to journal. Doing a whole segment at once would stall
	// a commit, and cost every idle branch 16 MiB.
	fillBytes = 512 << 10
	bulkBytes = 64 << 10 // A write this long pays for its own allocation.
)

// ErrDisk marks a failed write or sync. The kernel may have dropped the data and
// forgotten the failure, so the log takes no more calls, and the process must end.
var ErrDisk = errors.New("the disk failed")

var zeros [fillBytes]byte

// Log is the writing side of one timeline's WAL. It is not safe for concurrent use.
type Log struct {
	segments
	datasync func(fd int) error
	failure  error

	file   *os.File    // The segment being written, if it is open.
	base   schemas.LSN // Where that segment starts.
	filled schemas.LSN // Its blocks are allocated up to here.
	dirty  bool

	scanner wal.Scanner // Has seen all up to end.
	end     schemas.LSN
	flushed schemas.LSN
	reader  *Reader
}

// End returns where the next Write goes.
func (l *Log) End() schemas.LSN { return l.end }

// Flushed returns the end of the last whole record that is durable.
func (l *Log) Flushed() schemas.LSN { return l.flushed }

// ReadAt reads from below End.
func (l *Log) ReadAt(dst []byte, at schemas.LSN) error { return l.reader.ReadAt(dst, at) }

// CloseReader lets go of the segment that was last read, which may have been pruned.
func (l *Log) CloseReader() { l.reader.Close() }

// Write appends p. If p is not sound WAL, nothing is written.
func (l *Log) Write(p []byte) error {
	if l.failure != nil {
		return l.failure
	}
	before := l.scanner
	if err := l.scanner.Feed(p); err != nil {
		l.scanner = before
		return schemas.Errorf(schemas.CodeInvalid, "the WAL sent at %s is refused: %w", l.end, err)
	}
	for len(p) > 0 {
		n := min(len(p), int(l.startOf(l.end)+l.size()-l.end))
		if err := l.writeWithinSegment(p[:n]); err != nil {
			return l.fail(err)
		}
		p = p[n:]
	}
	return nil
}

func (l *Log) writeWithinSegment(p []byte) error {
	if err := l.enter(l.end); err != nil {
		return err
	}
	if _, err := l.file.WriteAt(p, int64(l.end-l.base)); err != nil {
		return err
	}
	l.dirty, l.end = true, l.end+schemas.LSN(len(p))
	if l.end <= l.filled || len(p) >= bulkBytes {
		return nil
	}
	l.filled = min(l.end+fillBytes, l.base+l.size())
	return l.zero(l.end, l.filled)
}

// Sync makes all that was written durable.
func (l *Log) Sync() error {
	if l.failure != nil {
		return l.failure
	}
	if err := l.syncSegment(); err != nil {
		return l.fail(err)
	}
	l.flushed = l.scanner.Boundary()
	return nil
}

// Truncate durably drops all from a record boundary on.
func (l *Log) Truncate(to schemas.LSN) error {
	if to < l.origin.Start || to > l.flushed {
		return schemas.Errorf(schemas.CodeInvalid, "cannot cut the log at %s, since it runs from %s to %s: report this as a bug", to, l.origin.Start, l.flushed)
	}
	if l.failure != nil || to == l.end {
		return l.failure
	}
	return l.fail(l.cut(to, l.end))
}

// cut ends the log at to, and erases what lies from there to stale. Left in place,
// an old record could line up with the end of a new one, and pass for its successor.
func (l *Log) cut(to, stale schemas.LSN) error {
	l.reader.Close()
	if err := l.enter(to); err != nil {
		return err
	}
	if err := l.removeAfter(l.base); err != nil {
		return err
	}
	if err := l.zero(to, min(stale, l.base+l.size())); err != nil {
		return err
	}
	l.scanner, l.end, l.flushed = *wal.NewScanner(to, l.origin.SegmentSize), to, to
	return l.syncSegment()
}

// Close releases the files. What was not synced may be lost. Straight after a Sync
// nothing is, and the Log can still be used.
func (l *Log) Close() {
	l.reader.Close()
	if l.file != nil {
		_ = l.file.Close() // Only Sync makes promises.
		l.file = nil
	}
}

// enter makes the segment that holds lsn the one being written.
func (l *Log) enter(lsn schemas.LSN) error {
	if l.file != nil && l.base == l.startOf(lsn) {
		return nil
	}
	if err := l.syncSegment(); err != nil {
		return err
	}
	l.Close()
	file, err := os.OpenFile(l.path(lsn), os.O_RDWR|os.O_CREATE, filePerm)
	if err != nil {
		return err
	}
	l.file, l.base, l.filled = file, l.startOf(lsn), lsn
	if err := file.Truncate(int64(l.size())); err != nil {
		return err
	}
	return durable.SyncDir(l.dir)
}

func (l *Log) zero(from, to schemas.LSN) error {
	for ; from < to; from += fillBytes {
		l.dirty = true
		if _, err := l.file.WriteAt(zeros[:min(to-from, fillBytes)], int64(from-l.base)); err != nil {
			return err
		}
	}
	return nil
}

func (l *Log) syncSegment() error {
	for l.dirty {
		err := l.datasync(int(l.file.Fd()))
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		l.dirty = err != nil
	}
	return nil
}

func (l *Log) fail(err error) error {
	l.failure = diskFailure(l.dir, err)
	return l.failure
}

func diskFailure(dir string, err error) error {
	if err == nil {
		return nil
	}
	return schemas.Errorf(schemas.CodeUnavailable, "%w under %s (%w): free space or repair it, then start the safekeeper again", ErrDisk, dir, err)
}
