package walstore

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	filePerm = 0o600
	dirPerm  = 0o700
)

var segmentName = regexp.MustCompile(`^[0-9A-F]{24}$`)

// segments maps LSNs to the files of one timeline.
type segments struct {
	dir    string
	origin schemas.LogOrigin
}

func (s segments) size() schemas.LSN { return schemas.LSN(s.origin.SegmentSize) }

func (s segments) startOf(lsn schemas.LSN) schemas.LSN { return lsn - lsn%s.size() }

func (s segments) path(lsn schemas.LSN) string {
	return filepath.Join(s.dir, wal.SegmentName(lsn, s.origin.SegmentSize))
}

// removeAfter durably removes the segments after the one that holds lsn.
func (s segments) removeAfter(lsn schemas.LSN) error {
	last := filepath.Base(s.path(lsn))
	return s.removeIf(func(name string) bool { return name > last && segmentName.MatchString(name) })
}

// Prune removes the segments in dir that end at or before lsn.
func Prune(dir string, origin schemas.LogOrigin, lsn schemas.LSN) error {
	s := segments{dir: dir, origin: origin}
	first := filepath.Base(s.path(lsn))
	return s.removeIf(func(name string) bool { return name < first && segmentName.MatchString(name) })
}

// Evict removes every segment in dir.
func Evict(dir string) error { return segments{dir: dir}.removeIf(segmentName.MatchString) }

// OpenSegment opens the file in dir that holds lsn, for reading.
func OpenSegment(dir string, origin schemas.LogOrigin, lsn schemas.LSN) (*os.File, error) {
	return os.Open(segments{dir: dir, origin: origin}.path(lsn))
}

// Floor returns where a log's part of the segment that holds lsn begins.
func Floor(origin schemas.LogOrigin, lsn schemas.LSN) schemas.LSN {
	return max(segments{origin: origin}.startOf(lsn), origin.Start)
}

// Ceiling returns where the segment that holds lsn ends.
func Ceiling(origin schemas.LogOrigin, lsn schemas.LSN) schemas.LSN {
	s := segments{origin: origin}
	return s.startOf(lsn) + s.size()
}

func (s segments) removeIf(unwanted func(name string) bool) error {
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		return err
	}
	for _, entry := range slices.Backward(entries) {
		if name := entry.Name(); unwanted(name) {
			if err := os.Remove(filepath.Join(s.dir, name)); err != nil {
				return err
			}
		}
	}
	return durable.SyncDir(s.dir)
}

// Reader reads a log. Committed WAL never changes, so a Reader of it needs no lock
// against the Log.
type Reader struct {
	segments
	file *os.File
	base schemas.LSN
}

// NewReader returns a Reader of the timeline in dir.
func NewReader(dir string, origin schemas.LogOrigin) *Reader {
	return &Reader{segments: segments{dir: dir, origin: origin}}
}

// ReadAt fills dst with the log from at.
func (r *Reader) ReadAt(dst []byte, at schemas.LSN) error {
	if at < r.origin.Start {
		return schemas.Errorf(schemas.CodeInvalid, "cannot read WAL at %s: this timeline's begins at %s", at, r.origin.Start)
	}
	for len(dst) > 0 {
		n := min(len(dst), int(r.startOf(at)+r.size()-at))
		if err := r.readWithinSegment(dst[:n], at); err != nil {
			return schemas.Errorf(schemas.CodeUnavailable, "cannot read WAL at %s (%w): check this safekeeper's disk", at, err)
		}
		dst, at = dst[n:], at+schemas.LSN(n)
	}
	return nil
}

func (r *Reader) readWithinSegment(dst []byte, at schemas.LSN) error {
	if r.file == nil || r.base != r.startOf(at) {
		r.Close()
		file, err := os.Open(r.path(at))
		if err != nil {
			return err
		}
		r.file, r.base = file, r.startOf(at)
	}
	_, err := r.file.ReadAt(dst, int64(at-r.base))
	return err
}

// Close releases the open file. The Reader can still be used.
func (r *Reader) Close() {
	if r.file != nil {
		_ = r.file.Close() // It was only read.
		r.file = nil
	}
}
