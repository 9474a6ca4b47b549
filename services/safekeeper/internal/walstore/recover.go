package walstore

import (
	"bytes"
	"errors"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const scanBytes = 128 << 10

// OpenLog recovers the log in dir, which is known to be durable from local to commit. It
// ends at the last whole record, and all of it is durable when OpenLog returns.
func OpenLog(dir string, origin schemas.LogOrigin, local, commit schemas.LSN) (*Log, error) {
	l := &Log{segments: segments{dir: dir, origin: origin}, datasync: unix.Fdatasync, reader: NewReader(dir, origin)}
	if commit > local {
		if info, err := os.Stat(l.path(commit - 1)); err != nil || info.Size() != int64(l.size()) {
			return nil, schemas.Errorf(schemas.CodeBroken,
				"%s holds committed WAL, but is missing or cut short: move the timeline off this safekeeper with `varve migrate`", l.path(commit-1))
		}
	}
	defer l.Close() // The first write opens its segment again.
	if err := l.recover(commit); err != nil {
		return nil, l.fail(err)
	}
	return l, nil
}

func (l *Log) recover(from schemas.LSN) error {
	if err := l.removeIf(func(name string) bool { return strings.HasPrefix(name, durable.DraftPrefix) }); err != nil {
		return err
	}
	buf := make([]byte, scanBytes)
	end, err := l.scan(from, buf)
	if err != nil {
		return err
	}
	// Writes reach the disk in any order, so whole records can lie beyond a torn one.
	stale, err := l.staleEnd(end, buf)
	if err != nil {
		return err
	}
	// Zeros may be those of a cut that was never synced, with the old records still on
	// disk beneath them. So at least one is written, which makes cut sync the segment.
	return l.cut(end, max(stale, end+1))
}

// scan returns the end of the last whole record. It writes back what it finds: after
// a failed sync the page cache can hold bytes that no later sync would write.
func (l *Log) scan(at schemas.LSN, buf []byte) (schemas.LSN, error) {
	scanner := wal.NewScanner(at, l.origin.SegmentSize)
	for sound := true; sound; {
		chunk, err := l.readChunk(at, buf)
		if err != nil {
			return 0, err
		}
		next := at + schemas.LSN(len(chunk))
		// A chunk in which no record is sound is about to be erased.
		if sound = scanner.Feed(chunk) == nil; sound || scanner.Boundary() > at {
			if _, err := l.file.WriteAt(chunk, int64(at-l.base)); err != nil {
				return 0, err
			}
			l.dirty = true
		}
		at = next
	}
	return scanner.Boundary(), nil
}

// staleEnd returns an LSN after which the segment that holds at is all zeros.
func (l *Log) staleEnd(at schemas.LSN, buf []byte) (schemas.LSN, error) {
	stale := at
	for limit := l.startOf(at) + l.size(); at < limit; {
		chunk, err := l.readChunk(at, buf)
		if err != nil {
			return 0, err
		}
		if at += schemas.LSN(len(chunk)); !bytes.Equal(chunk, zeros[:len(chunk)]) {
			stale = at
		}
		at = l.skipHole(at)
	}
	return stale, nil
}

// skipHole saves reading the part of the open segment that was never written.
func (l *Log) skipHole(at schemas.LSN) schemas.LSN {
	if _, err := l.file.Seek(int64(at-l.base), unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
		return l.base + l.size()
	}
	return at
}

// readChunk reads within one segment. One that is missing or short reads as zeros.
func (l *Log) readChunk(at schemas.LSN, buf []byte) ([]byte, error) {
	if err := l.enter(at); err != nil {
		return nil, err
	}
	chunk := buf[:min(len(buf), int(l.base+l.size()-at))]
	_, err := l.file.ReadAt(chunk, int64(at-l.base))
	return chunk, err
}
