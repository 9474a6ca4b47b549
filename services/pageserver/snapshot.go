package pageserver

import (
	"bufio"
	"io"
	"log/slog"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/pgdata"
	"github.com/pgvarve/varve/services/rest"
)

// snapshotBuffer holds most snapshots whole, so that their errors keep their code and cause.
const snapshotBuffer = 1 << 20

func (s *server) snapshot(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/x-tar")
	sent := &watchedWriter{Writer: w}
	out := bufio.NewWriterSize(sent, snapshotBuffer)
	err := s.writeSnapshot(out, r)
	if err == nil {
		err = out.Flush()
	}
	switch {
	case err == nil:
	case !sent.written:
		rest.WriteError(w, err)
	default:
		slog.Warn("a snapshot broke off", "path", r.URL.Path, "error", err)
		panic(http.ErrAbortHandler) // A clean end would pass for a whole snapshot.
	}
}

func (s *server) writeSnapshot(out io.Writer, r *http.Request) error {
	ref, err := rest.PartitionOf(r)
	if err != nil {
		return err
	}
	if ref.Index != 0 {
		return schemas.Errorf(schemas.CodeInvalid, "partition %d holds only pages: ask partition 0 for a snapshot", ref.Index)
	}
	line, err := rest.TimelineOf(r)
	if err != nil {
		return err
	}
	lsn, err := schemas.ParseLSN(r.URL.Query().Get("lsn"))
	if err != nil {
		return err
	}
	a, err := s.partitions.ForReads(ref)
	if err != nil {
		return err
	}
	t, err := readable(r.Context(), a, line.Timeline, lsn)
	if err != nil {
		return err
	}
	start, end, err := postgresFormat{}.RecordAt(r.Context(), t, lsn)
	if err != nil {
		return err
	}
	if end != lsn {
		return schemas.Errorf(schemas.CodeInvalid, "no record of timeline %s ends at %s: the last before it ends at %s", t.ID, lsn, end)
	}
	return pgdata.WriteSnapshot(r.Context(), out, t, end, start)
}

type watchedWriter struct {
	io.Writer
	written bool
}

func (w *watchedWriter) Write(data []byte) (int, error) {
	w.written = true
	return w.Writer.Write(data)
}
