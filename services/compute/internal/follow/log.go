package follow

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/compute/internal/pace"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	firstPause = 50 * time.Millisecond
	lastPause  = 5 * time.Second
	pollPause  = 2 * time.Millisecond
)

// logState is where the job for the WAL stands.
type logState struct {
	spec     schemas.ImportSpec
	proposer endpoint.Proposer // Nil between elections.
	sent     schemas.LSN       // The proposer has all before it.
	whole    schemas.LSN       // The end of the last record among that.
	last     schemas.LSN       // That record's start; zero if this job has not seen it.
	timeline uint32            // The source's that is being streamed; zero if none is.
	failures int
}

// errWhole ends an attempt that has sent all that the import needs.
var errWhole = errors.New("the WAL is whole")

// keepStreaming returns once the WAL has reached the consistent point or, for a follower,
// once it is no longer wanted. A follower outlasts every failure: the right source may come back.
func (j *job) keepStreaming(ctx context.Context) error {
	defer j.resign()
	spec, err := j.askSpec(ctx)
	for pause := firstPause; err == nil; pause = min(2*pause, lastPause) {
		j.update(func() { j.log.spec = spec })
		before, _ := j.state()
		failure := j.attempt(ctx)
		if failure == nil || ctx.Err() != nil || spec.Source == nil || !spec.Follow && !schemas.Retryable(failure) {
			return failure
		}
		j.note(failure)
		status, log := j.state()
		if status.LSN > before.LSN {
			pause = firstPause
		}
		select {
		case <-time.After(pause):
		case <-j.hurry:
		case <-ctx.Done():
		}
		// A rival may be an endpoint that has every right to the branch.
		if spec = log.spec; log.proposer != nil && log.proposer.Err() != nil || log.proposer == nil && !schemas.Retryable(failure) {
			spec, err = j.askSpec(ctx)
		}
	}
	return err
}

func (j *job) note(failure error) {
	j.update(func() {
		if j.status.Failure == nil {
			j.status.FailedAt = time.Now()
		}
		if j.status.Failure == nil || j.status.Failure.Detail != failure.Error() {
			j.logger.Warn("cannot take the source's WAL; trying again", "error", failure)
		}
		j.status.Failure, j.log.timeline = problemOf(failure), 0
		j.log.failures++
	})
}

func (j *job) resign() {
	_, log := j.state()
	if j.update(func() { j.log.proposer = nil }); log.proposer != nil {
		log.proposer.Close()
	}
}

// elect leaves the log at the end of a record. A source that has crashed or failed over
// writes something else in place of a record that it had only begun.
func (j *job) elect(ctx context.Context) error {
	_, log := j.state()
	if log.proposer != nil && log.proposer.Err() == nil && log.proposer.Committed() == log.sent {
		return nil
	}
	j.resign()
	proposer, err := j.env.Elect(ctx, j.ref, log.spec.Safekeepers, func(lsn schemas.LSN) {
		j.update(func() { j.status.LSN = max(j.status.LSN, lsn) })
		signal(j.commits)
	})
	if err != nil {
		return err
	}
	start := proposer.Start()
	j.update(func() {
		if start != j.log.whole {
			j.log.last = 0
		}
		j.log.proposer, j.log.sent, j.log.whole, j.status.LSN = proposer, start, start, start
	})
	return nil
}

func (j *job) attempt(ctx context.Context) error {
	if err := j.elect(ctx); err != nil {
		return err
	}
	_, log := j.state()
	if !log.spec.Follow && log.sent >= log.spec.Consistent {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	w := j.newWriter(ctx, log)
	var err error
	if log.spec.Source == nil {
		err = j.streamUpload(ctx, w)
	} else {
		err = j.streamSource(ctx, w)
	}
	if !errors.Is(err, errWhole) {
		return err
	}
	for log.proposer.Committed() < log.spec.Consistent && log.proposer.Err() == nil {
		if err := pause(ctx); err != nil {
			return err
		}
	}
	return log.proposer.Err()
}

func pause(ctx context.Context) error {
	select {
	case <-time.After(pollPause):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// writer appends WAL to the log, during one attempt.
type writer struct {
	logState
	job     *job
	scanner *wal.Scanner
	pacer   *pace.Pacer // Nil if there is no back-pressure.
}

func (j *job) newWriter(ctx context.Context, log logState) *writer {
	w := &writer{logState: log, job: j, scanner: wal.NewScanner(log.sent, log.spec.Origin.SegmentSize)}
	if pacing := j.env.Pacing; pacing.Progress != nil {
		w.pacer = pace.New(pacing.Limits, log.sent)
		go w.pacer.Run(ctx, noGate{j}, func(ctx context.Context) (pace.Progress, error) { return pacing.Progress(ctx, j.ref) }, j.logger)
	}
	return w
}

// noGate leaves the source's writers alone. What Varve does not take yet waits in the slot.
type noGate struct{ job *job }

func (g noGate) Written() (schemas.LSN, error) {
	_, log := g.job.state()
	return log.sent, nil
}
func (noGate) Hold(schemas.LSN) error { return nil }
func (noGate) Open()                  {}

func (w *writer) write(ctx context.Context, data []byte) error {
	if !w.spec.Follow {
		data = data[:min(schemas.LSN(len(data)), w.spec.Consistent-w.sent)]
	}
	// At a segment's start, as after archive_timeout, no overlap has vouched for the source.
	if w.last != 0 && w.sent == w.whole && !wal.NamesPrevious(data, w.sent, w.last, w.spec.Origin.SegmentSize) {
		return errDiverged(w.sent)
	}
	if err := w.scanner.Feed(data); err != nil {
		return schemas.Errorf(schemas.CodeConflict, "the source's WAL does not continue what Varve holds (%w): %s", err, startOver)
	}
	if w.pacer != nil {
		if err := w.pacer.Admit(ctx, w.sent); err != nil {
			return err
		}
	}
	if err := w.proposer.Append(ctx, w.sent, data); err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "the safekeepers take no WAL: %w", err)
	}
	w.sent += schemas.LSN(len(data))
	w.whole, w.last = w.scanner.Boundary(), cmp.Or(w.scanner.LastRecord(), w.last)
	w.job.update(func() { w.job.log.sent, w.job.log.whole, w.job.log.last = w.sent, w.whole, w.last })
	if w.spec.Follow || w.sent < w.spec.Consistent {
		return nil
	}
	if w.scanner.Boundary() != w.sent {
		return schemas.Errorf(schemas.CodeInvalid, "no record ends at %s, where the backup is said to end: take it again", w.sent)
	}
	return errWhole
}

// streamUpload takes WAL that starts at the timeline's origin.
func (j *job) streamUpload(ctx context.Context, w *writer) error {
	upload, err := j.awaitUpload(ctx)
	if err != nil {
		return err
	}
	_, err = io.CopyN(io.Discard, upload, int64(w.sent-w.spec.Origin.Start))
	for buffer := make([]byte, copyBytes); err == nil; {
		var n int
		if n, err = upload.Read(buffer); n > 0 {
			if err := w.write(ctx, buffer[:n]); err != nil {
				return err
			}
		}
	}
	return schemas.Errorf(schemas.CodeInvalid, "the upload of the WAL broke off at %s (%w): run `varve import` again", w.sent, err)
}
