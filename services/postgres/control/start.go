package control

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	rmgrXLOG           = 0
	shutdownCheckpoint = 0x00
	onlyTimeline       = 1 // Varve branches in storage, so PostgreSQL never sees a second one.

	// A record header, two bytes that announce the main data, and a Checkpoint.
	checkpointRecordSize = 24 + 2 + 88
)

// Start is what a data directory needs, besides its snapshot, for a server to start.
type Start struct {
	Control  []byte            // global/pg_control
	Origin   schemas.LogOrigin // Where the new WAL begins: the snapshot's LSN.
	Segments []Segment         // One, or two if the checkpoint crosses a segment's end.
}

// Segment is a file of pg_wal.
type Segment struct {
	Name string
	Data []byte // A prefix: extend it with zeros to Origin.SegmentSize.
}

// StartAt makes up a shutdown checkpoint that follows the snapshot's last record,
// and a pg_control that points to it. The state is "in production", so that the
// server resets unlogged tables; it finds nothing to redo, and writes on.
func StartAt(snapshot schemas.Snapshot) (Start, error) {
	f, err := Parse(snapshot.Control)
	if err != nil {
		return Start{}, err
	}
	if snapshot.LSN%recordAlignment != 0 || snapshot.LastRecord >= snapshot.LSN {
		return Start{}, schemas.Errorf(schemas.CodeInvalid, "cannot start at %s, after a record at %s: take the snapshot at a record's end",
			snapshot.LSN, snapshot.LastRecord)
	}
	f.State = stateInProduction
	f.CheckpointAt = wal.RecordStart(snapshot.LSN, f.WALSegmentSize)
	f.Checkpoint.Redo = f.CheckpointAt
	f.Checkpoint.Timeline, f.Checkpoint.PreviousTimeline = onlyTimeline, onlyTimeline
	f.Checkpoint.OldestActiveXID = 0
	clear(f.Recovery[:])

	origin := f.Origin(snapshot.LSN)
	log := wal.AppendRecord(wal.Preamble(origin), origin, snapshot.LastRecord, rmgrXLOG, shutdownCheckpoint, appendStruct(nil, f.Checkpoint))
	return Start{Control: f.Encode(), Origin: origin, Segments: splitSegments(log, origin)}, nil
}

// splitSegments cuts a log that begins with the segment of origin.Start.
func splitSegments(log []byte, origin schemas.LogOrigin) (segments []Segment) {
	size := schemas.LSN(origin.SegmentSize)
	for at := origin.Start - origin.Start%size; len(log) > 0; at += size {
		n := min(len(log), int(size))
		segments = append(segments, Segment{Name: wal.SegmentName(at, origin.SegmentSize), Data: log[:n:n]})
		log = log[n:]
	}
	return segments
}

// CheckpointEnd returns the end of the checkpoint record that f points to.
func (f *File) CheckpointEnd() schemas.LSN {
	end := f.CheckpointAt + checkpointRecordSize
	if nextPage := f.CheckpointAt - f.CheckpointAt%schemas.PageSize + schemas.PageSize; end > nextPage {
		end += wal.RecordStart(nextPage, f.WALSegmentSize) - nextPage
	}
	return (end + recordAlignment - 1) &^ (recordAlignment - 1)
}
