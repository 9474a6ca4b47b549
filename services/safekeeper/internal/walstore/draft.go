package walstore

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

const (
	minSegmentSize = 1 << 20
	maxSegmentSize = 1 << 30
)

// Draft is a timeline's folder in the making. Nothing of it counts until Install, so
// only that call must not overlap with others about the timeline.
type Draft struct {
	segments
	store       *Store
	ref         schemas.TimelineRef
	oldest, end schemas.LSN
	filler      *Filler // Of the segment that holds end, if it has been opened.
}

// NewDraft begins a log at from, which is the origin or a segment's start.
func (s *Store) NewDraft(ref schemas.TimelineRef, origin schemas.LogOrigin, from schemas.LSN) (*Draft, error) {
	if origin.Start == 0 || origin.SegmentSize < minSegmentSize || origin.SegmentSize > maxSegmentSize ||
		wal.NewScanner(origin.Start, origin.SegmentSize).Feed(nil) != nil || from != Floor(origin, from) {
		return nil, schemas.Errorf(schemas.CodeInvalid, "no log can begin at %s in segments of %d bytes: give a record's end, and the size from pg_control", from, origin.SegmentSize)
	}
	dir, err := os.MkdirTemp(s.scratch, "draft-")
	if err != nil {
		return nil, err
	}
	return &Draft{segments: segments{dir: dir, origin: origin}, store: s, ref: ref, oldest: from, end: from}, nil
}

// Inherit shares the present copy's segments, from oldest to the draft's beginning.
// They must be committed, since then they never change.
func (d *Draft) Inherit(oldest schemas.LSN) error {
	present := segments{dir: d.store.Dir(d.ref), origin: d.origin}
	for at := oldest; at < d.oldest; at = Ceiling(d.origin, at) {
		if err := os.Link(present.path(at), d.path(at)); err != nil {
			return err
		}
	}
	d.oldest = oldest
	return nil
}

// End returns where the next Write goes.
func (d *Draft) End() schemas.LSN { return d.end }

// Write appends to the log.
func (d *Draft) Write(p []byte) error {
	for len(p) > 0 {
		if err := d.openSegment(); err != nil {
			return err
		}
		limit := Ceiling(d.origin, d.end)
		n, err := d.filler.Write(p[:min(len(p), int(limit-d.end))])
		if err == nil && d.end+schemas.LSN(n) == limit {
			err = d.finishSegment()
		}
		if err != nil {
			return err
		}
		p, d.end = p[n:], d.end+schemas.LSN(n)
	}
	return nil
}

func (d *Draft) openSegment() (err error) {
	if d.filler == nil {
		if d.filler, err = Fill(d.dir, d.origin, d.end); err == nil {
			d.filler.datasync = d.store.datasync
		}
	}
	return err
}

func (d *Draft) finishSegment() error {
	if err := d.openSegment(); err != nil {
		return err
	}
	defer func() { d.filler = nil }()
	return d.filler.Close()
}

// Seal makes the log durable, and checks that recovery from commit would find all of
// it. commit must not lie in an inherited segment.
func (d *Draft) Seal(commit schemas.LSN) error {
	if err := d.finishSegment(); err != nil {
		return err
	}
	scanner, reader, buf := wal.NewScanner(commit, d.origin.SegmentSize), NewReader(d.dir, d.origin), make([]byte, scanBytes)
	defer reader.Close()
	for at := commit; at < d.end; at += scanBytes {
		chunk := buf[:min(scanBytes, d.end-at)]
		if err := reader.ReadAt(chunk, at); err != nil {
			return err
		}
		if scanner.Feed(chunk) != nil {
			break
		}
	}
	if scanner.Boundary() != d.end {
		return schemas.Errorf(schemas.CodeUnavailable, "the copied log is sound up to %s, not %s: check the donor's disk", scanner.Boundary(), d.end)
	}
	return nil
}

// Install puts a sealed draft in the timeline's place. A crash leaves what was there
// before or the draft, and never neither: that would take back a vote.
func (d *Draft) Install(state consensus.State, horizon schemas.LSN) error {
	s := d.store
	control := Control{Node: s.node, Timeline: d.ref, Origin: d.origin, State: state, Horizon: horizon, Extent: ExtentFrom(d.oldest)}
	if err := WriteControl(d.dir, control); err != nil { // This syncs the segments' names too.
		return err
	}
	err := unix.Renameat2(unix.AT_FDCWD, d.dir, unix.AT_FDCWD, s.Dir(d.ref), unix.RENAME_EXCHANGE)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EINVAL) { // A plain rename replaces no folder that has files.
		err = os.Rename(d.dir, s.Dir(d.ref))
	}
	if err != nil {
		return schemas.Errorf(schemas.CodeInternal, "cannot put %s in place (%w): use a file system with RENAME_EXCHANGE, such as ext4 or XFS", s.Dir(d.ref), err)
	}
	return diskFailure(s.timelines, s.syncDir(s.timelines))
}

// Discard removes the draft or, after Install, the copy that it replaced.
func (d *Draft) Discard() {
	if d.filler != nil {
		_ = d.filler.file.Close()
	}
	_ = os.RemoveAll(d.dir) // The next start removes what is left.
}
