package follow

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
)

// The messages of a walsender, and the answer to them:
//
//	| 'w' | start 8 | the server's end of WAL 8 | time 8 | WAL |
//	| 'k' | the server's end of WAL 8 | time 8 | reply wanted 1 |
//	| 'r' | written 8 | flushed 8 | applied 8 | time 8 | reply wanted 1 |
const (
	dataTag, dataHeader          = 'w', 25
	keepaliveTag, keepaliveBytes = 'k', 18
	statusTag                    = 'r'
	lsnBytes                     = 8

	postgresEpoch = 946_684_800_000_000 // 2000-01-01, in microseconds since 1970.
)

const (
	reportPause    = 20 * time.Millisecond // The least time between two reports.
	reportInterval = 5 * time.Second       // The most.
	silenceLimit   = 30 * time.Second
	// stallLimit ends a stream that Varve does not drain, since a source that is shutting
	// down waits for its last record to be acknowledged.
	stallLimit = time.Minute
	// overlapBytes is how much of the log is fetched again, to see that it is the source's.
	overlapBytes = 4 << 10

	startOver = "point the address at the right server, or keep what Varve has with `varve promote --force`, or import again"
)

func errDiverged(at schemas.LSN) error {
	return schemas.Errorf(schemas.CodeConflict, "the source's WAL before %s is not what Varve holds, as when it was put back from a snapshot: %s", at, startOver)
}

// vet refuses a source whose history lacks any of the log up to end.
func vet(spec schemas.ImportSpec, id identity, end schemas.LSN) error {
	end = max(end, spec.Consistent) // The backup's pages can be that new.
	switch {
	case id.system != spec.Origin.SystemID:
		return schemas.Errorf(schemas.CodeConflict, "the source is another cluster now, with system identifier %d in place of %d: %s", id.system, spec.Origin.SystemID, startOver)
	case !slices.Equal(id.lineage.Before(end), spec.Lineage.Before(end)):
		return schemas.Errorf(schemas.CodeConflict, "the history of the source's timeline %d lacks some of the WAL that Varve holds, which reaches %s on timeline %d: %s",
			id.timeline(), end, spec.Lineage.At(end-1), startOver)
	}
	return nil
}

// streamSource takes WAL for as long as one connection and one of the source's timelines last.
func (j *job) streamSource(ctx context.Context, w *writer) error {
	s, err := j.env.connect(ctx, *w.spec.Source, physical)
	if err != nil {
		return err
	}
	defer s.close()
	id, err := j.prepare(ctx, s, w)
	if err != nil {
		return err
	}
	overlap, err := j.overlap(ctx, w)
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	var reporting sync.WaitGroup
	defer reporting.Wait()
	defer fail(nil)
	context.AfterFunc(ctx, func() { _ = s.Conn().Close() })

	st := &stream{server: s, writer: w, overlap: overlap, timeline: id.lineage.At(w.sent), opened: func() { reporting.Go(func() { fail(j.report(ctx, s, w.proposer)) }) }}
	err = st.run(ctx)
	return cmp.Or(context.Cause(ctx), err)
}

// prepare checks the source, and sees to it that the catalog knows its timelines.
func (j *job) prepare(ctx context.Context, s *server, w *writer) (identity, error) {
	id, err := s.identify(ctx)
	if err != nil {
		return id, err
	}
	if err := vet(w.spec, id, w.sent); err != nil {
		return id, err
	}
	j.update(func() { j.status.SourceLSN, j.status.Contact = id.flushed, time.Now() })
	if id.flushed < w.sent {
		return id, schemas.Errorf(schemas.CodeUnavailable, "the source's WAL ends at %s, before Varve's %s: if it is no standby that is catching up, %s", id.flushed, w.sent, startOver)
	}
	if !slices.Equal(id.lineage, w.spec.Lineage) {
		if err := j.env.Controller.RecordLineage(ctx, j.ref, id.lineage); err != nil {
			return id, fmt.Errorf("cannot record that the source is on timeline %d: %w", id.timeline(), err)
		}
		j.update(func() { j.log.spec.Lineage = id.lineage })
	}
	return id, s.createSlot(ctx, j.slot(), "") // A server that has taken over has none.
}

// overlap returns the last bytes of the log. It stays within a segment, which the slot
// holds. Timelines alone do not give away a source that was put back from a snapshot.
func (j *job) overlap(ctx context.Context, w *writer) ([]byte, error) {
	origin := w.spec.Origin
	from := max(origin.Start, w.sent-min(overlapBytes, w.sent%schemas.LSN(origin.SegmentSize)))
	if from == w.sent {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	data, err := j.env.ReadLog(ctx, j.ref, w.spec.Safekeepers, from, w.sent)
	if schemas.CodeOf(err) == schemas.CodeStale {
		return nil, nil
	}
	return data, err
}

// stream is one START_REPLICATION.
type stream struct {
	*server
	writer   *writer
	timeline uint32
	overlap  []byte // What must come before any new WAL.
	opened   func()
}

func (st *stream) run(ctx context.Context) error {
	j := st.writer.job
	command := fmt.Sprintf("START_REPLICATION SLOT %s PHYSICAL %s TIMELINE %d", j.slot(), st.next(), st.timeline)
	st.Frontend().Send(&pgproto3.Query{String: command})
	err := st.failed(command, st.Frontend().Flush())
	for err == nil {
		_ = st.Conn().SetReadDeadline(time.Now().Add(silenceLimit)) // The read fails too.
		switch message, failure := st.Frontend().Receive(); message := message.(type) {
		case *pgproto3.CopyBothResponse:
			st.opened()
		case *pgproto3.CopyData:
			err = st.take(ctx, message.Data)
		case *pgproto3.ErrorResponse:
			err = st.refused(pgconn.ErrorResponseToPgError(message))
		case *pgproto3.CopyDone, *pgproto3.CommandComplete, *pgproto3.ReadyForQuery:
			err = schemas.Errorf(schemas.CodeUnavailable, "the source %s has shut down, or left timeline %d", st.host, st.timeline)
		default:
			err = st.failed(command, failure)
		}
	}
	return err
}

func (st *stream) next() schemas.LSN { return st.writer.sent - schemas.LSN(len(st.overlap)) }

func (st *stream) refused(refusal *pgconn.PgError) error {
	if refusal.Code == noSuchFile || refusal.Code == notConfigured {
		return schemas.Errorf(schemas.CodeConflict, "the source no longer has the WAL from %s (%s), as when max_slot_wal_keep_size is passed: "+
			"keep what Varve has with `varve promote --force`, or import again", st.writer.sent, refusal.Message)
	}
	return st.failed("START_REPLICATION", refusal)
}

func (st *stream) take(ctx context.Context, message []byte) error {
	switch {
	case len(message) == keepaliveBytes && message[0] == keepaliveTag:
		if st.heard(message[1:]); message[keepaliveBytes-1] != 0 {
			signal(st.writer.job.commits)
		}
	case len(message) > dataHeader && message[0] == dataTag:
		if at := schemas.LSN(binary.BigEndian.Uint64(message[1:])); at != st.next() {
			return schemas.Errorf(schemas.CodeInternal, "the source sent WAL at %s where %s was due", at, st.next())
		}
		data := message[dataHeader:]
		known := min(len(data), len(st.overlap))
		if !bytes.Equal(data[:known], st.overlap[:known]) {
			return errDiverged(st.writer.sent)
		}
		st.overlap = st.overlap[known:]
		if st.heard(message[1+lsnBytes:]); len(data) > known {
			return st.writer.write(ctx, data[known:])
		}
	}
	return nil
}

func (st *stream) heard(end []byte) {
	j := st.writer.job
	j.update(func() {
		j.status.SourceLSN, j.status.Contact = max(j.status.SourceLSN, schemas.LSN(binary.BigEndian.Uint64(end))), time.Now()
		if len(st.overlap) == 0 {
			j.status.Failure, j.log.timeline = nil, st.timeline
		}
	})
}

// report moves the slot, and only to what a quorum holds. It returns why the stream must end.
func (j *job) report(ctx context.Context, s *server, proposer endpoint.Proposer) error {
	ticker := time.NewTicker(reportInterval)
	defer ticker.Stop()
	var last [2]schemas.LSN
	for moved, ping := time.Now(), true; ; {
		committed := proposer.Committed()
		if _, err := s.Conn().Write(statusMessage(committed, ping)); err != nil {
			return s.failed("START_REPLICATION", err)
		}
		if status, log := j.state(); last != [2]schemas.LSN{committed, log.sent} || committed >= status.SourceLSN {
			last, moved = [2]schemas.LSN{committed, log.sent}, time.Now()
		} else if time.Since(moved) > stallLimit {
			return schemas.Errorf(schemas.CodeUnavailable, "the safekeepers or the pageservers have taken no WAL for %s: see `varve status`", stallLimit)
		}
		time.Sleep(reportPause)
		select {
		case <-j.commits:
			ping = false
		case <-ticker.C:
			ping = true
		case <-proposer.Done():
			return schemas.Errorf(schemas.CodeUnavailable, "%w", proposer.Err())
		case <-ctx.Done():
			return nil
		}
	}
}

func statusMessage(committed schemas.LSN, ping bool) []byte {
	status := []byte{statusTag}
	for _, n := range []uint64{uint64(committed), uint64(committed), uint64(committed), uint64(time.Now().UnixMicro() - postgresEpoch)} {
		status = binary.BigEndian.AppendUint64(status, n)
	}
	if status = append(status, 0); ping {
		status[len(status)-1] = 1
	}
	encoded, _ := (&pgproto3.CopyData{Data: status}).Encode(nil) // Only a huge message fails.
	return encoded
}
