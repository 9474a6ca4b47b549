package pgdata

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// server is a stock PostgreSQL that started from a timeline, and whose WAL goes back into it.
type server struct {
	*timeline
	*session
	pg *pgtest.Server
}

// start runs a server on a new branch.
func (tl *timeline) start(t *testing.T, at schemas.LSN, settings ...string) *server {
	child, lastRecord := tl.branch(t, at)
	s := &server{timeline: child, pg: pgtest.Empty(t, append([]string{
		"autovacuum=off", "max_prepared_transactions=4", "allow_in_place_tablespaces=on", "shared_buffers=16MB",
	}, settings...)...)}
	child.writeOut(s.pg, lastRecord)
	s.pg.Start(t)
	s.session = s.connect("postgres")
	return s
}

func startFresh(t *testing.T, settings ...string) *server {
	tl := fresh(t)
	return tl.start(t, tl.head, settings...)
}

type session struct {
	tb   testing.TB
	conn *pgconn.PgConn
}

func (s *server) connect(database string) *session {
	config, err := pgconn.ParseConfig(s.pg.URL)
	check(s.t, err)
	config.Database = database
	conn, err := pgconn.ConnectConfig(s.t.Context(), config)
	check(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return &session{s.t, conn}
}

// sql runs each statement by itself, and returns the first value of the last.
func (s *session) sql(statements ...string) (value string) {
	s.tb.Helper()
	for _, statement := range statements {
		results, err := s.conn.Exec(s.tb.Context(), statement).ReadAll()
		if err != nil {
			s.tb.Fatalf("%s: %v", statement, err)
		}
		if rows := results[len(results)-1].Rows; len(rows) > 0 && len(rows[0]) > 0 {
			value = string(rows[0][0])
		}
	}
	return value
}

func (s *session) expect(query, want string) {
	s.tb.Helper()
	if got := s.sql(query); got != want {
		s.tb.Fatalf("%s: got %q, want %q", query, got, want)
	}
}

func (s *session) lsn(query string) schemas.LSN {
	lsn, err := schemas.ParseLSN(s.sql(query))
	check(s.tb, err)
	return lsn
}

// sync ingests all that the server has logged, and returns the head.
func (s *server) sync() schemas.LSN {
	s.t.Helper()
	s.sql("select pg_logical_emit_message(true, 'flush', '')")
	s.feed(s.walUpTo(s.lsn("select pg_current_wal_flush_lsn()")))
	return s.head
}

func (s *server) walUpTo(end schemas.LSN) (data []byte) {
	for at := s.end(); at < end; at += testSegmentSize - at%testSegmentSize {
		segment, err := os.ReadFile(s.pg.Home.Path("data", "pg_wal", wal.SegmentName(at, testSegmentSize)))
		check(s.t, err)
		data = append(data, segment[at%testSegmentSize:]...)
	}
	return data[:end-s.end()]
}

func runTool(t *testing.T, pg *pgtest.Server, program string, args ...string) string {
	t.Helper()
	cmd := pg.Home.Command(pg.Install.Program(program), args...)
	cmd.Env = append(cmd.Env, "PGPASSWORD="+string(pgtest.Password))
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", program, err, output[max(0, len(output)-2000):])
	}
	return string(output)
}

var dumpKey = regexp.MustCompile(`(?m)^\\(un)?restrict .*$`) // Random in each dump.

func (s *server) dump() string {
	return dumpKey.ReplaceAllString(runTool(s.t, s.pg, "pg_dumpall", "--no-unlogged-table-data", "--dbname", s.pg.URL), "")
}

func (s *server) amcheck() {
	runTool(s.t, s.pg, "pg_amcheck", "--install-missing", "--heapallindexed", s.pg.URL)
}

// stop shuts the server down, and ingests the rest of its log.
func (s *server) stop() control.File {
	s.t.Helper()
	s.pg.Stop(s.t)
	data, err := os.ReadFile(s.pg.Home.Path("data", controlPath))
	check(s.t, err)
	file, err := control.Parse(data)
	check(s.t, err)
	s.feed(s.walUpTo(file.CheckpointEnd()))
	if s.head != file.CheckpointEnd() {
		s.t.Fatalf("the log ends at %s, not at %s", s.head, file.CheckpointEnd())
	}
	return file
}

// stopAndCompare checks the store against the server's own files, where WAL fixes
// them: which forks exist, their sizes, visibility maps and commit status.
func (s *server) stopAndCompare() {
	s.t.Helper()
	file := s.stop()
	actual := imported(s.t, tarOf(s.t, s.pg.DataDir), whole)
	got, want := s.snapshot(file.CheckpointAt), actual.snapshot(file.CheckpointAt)
	if got, want := s.describe(got), actual.describe(want); got != want {
		s.t.Fatalf("the store and the server's files differ:\n%s", difference(got, want))
	}
	for name, data := range want.files {
		if !bytes.Equal(bytes.TrimRight(got.files[name], "\x00"), bytes.TrimRight(data, "\x00")) {
			s.t.Errorf("%s differs from the server's", name)
		}
	}
}

func (tl *timeline) describe(s snapshot) string {
	unlogged := map[schemas.RelTag]bool{}
	for _, file := range s.Relations {
		unlogged[withFork(file.Tag, schemas.ForkMain)] = file.Tag.Fork == schemas.ForkInit
	}
	lines := s.folders
	for name := range s.files {
		if strings.HasPrefix(name, "pg_xact") || strings.HasPrefix(name, twoPhaseFolder) {
			lines = append(lines, name)
		}
	}
	for _, file := range s.Relations {
		switch fork := file.Tag.Fork; {
		case fork == schemas.ForkFreeSpace, fork != schemas.ForkInit && unlogged[withFork(file.Tag, schemas.ForkMain)]:
		case fork == schemas.ForkVisibility:
			// A copy of a database logs its maps as empty.
			pages := tl.pages(file)
			if bits := bytes.TrimRight(pages[min(len(pages), mapHeaderSize):], "\x00"); len(bits) > 0 && file.Tag.Database < 16384 {
				lines = append(lines, fmt.Sprintf("%s %x", file.Path, bits))
			}
		default:
			lines = append(lines, fmt.Sprint(file.Path, " ", file.Blocks))
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// difference shows where two texts part.
func difference(got, want string) string {
	n := 0
	for n < min(len(got), len(want)) && got[n] == want[n] {
		n++
	}
	from := max(0, n-100)
	return fmt.Sprintf("got  %q\nwant %q", got[from:min(len(got), n+200)], want[from:min(len(want), n+200)])
}
