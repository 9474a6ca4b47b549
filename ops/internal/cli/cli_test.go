package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/pgvarve/varve/schemas"
)

const (
	asProgram = "VARVE_TEST_AS_PROGRAM"
	patience  = 90 * time.Second
)

// TestMain lets a test run this binary as varve.
func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		os.Exit(Main(os.Args[1:]))
	}
	os.Exit(m.Run())
}

// stand is a controller that gives set replies.
type stand struct {
	t   *testing.T
	url string

	mu      sync.Mutex
	replies map[string]any // By path, after /control/v1. Any other request starts the operation op-1.
	changes []string
}

func newStand(t *testing.T, replies map[string]any) *stand {
	s := &stand{t: t, replies: replies}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		path := strings.TrimPrefix(r.URL.Path, "/control/v1")
		reply := s.replies[path]
		if r.Method != http.MethodGet {
			reply, s.changes = schemas.Started{ID: "op-1"}, append(s.changes, r.Method+" "+path)
		} else if r.URL.Query().Has("wait") {
			time.Sleep(10 * time.Millisecond) // It stands for a long poll.
		}
		_ = json.NewEncoder(w).Encode(reply)
	}))
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *stand) set(path string, reply any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replies[path] = reply
}

func (s *stand) changed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { s.changes = nil }()
	return len(s.changes) > 0
}

func (s *stand) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	s.t.Cleanup(cancel)
	program, err := os.Executable()
	if err != nil {
		s.t.Fatal(err)
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = []string{asProgram + "=1", "VARVE_API=" + s.url, "VARVE_TOKEN=token", "VARVE_DIR=" + s.t.TempDir(), "TERM=xterm", "TZ=UTC"}
	return cmd
}

// output runs varve with no terminal.
func (s *stand) output(args ...string) string {
	s.t.Helper()
	out, err := s.command(args...).Output()
	if err != nil {
		s.t.Fatalf("varve %q: %v", args, err)
	}
	return string(out)
}

// session is a run of varve whose standard error is read as it comes.
type session struct {
	t      *testing.T
	cmd    *exec.Cmd
	in     io.Writer
	out    io.Reader
	seen   bytes.Buffer
	stdout bytes.Buffer
}

func (s *stand) start(onTerminal bool, args ...string) *session {
	run := &session{t: s.t, cmd: s.command(args...)}
	run.cmd.Stdout = &run.stdout
	var err error
	if onTerminal {
		var terminal *os.File
		terminal, err = pty.StartWithSize(run.cmd, &pty.Winsize{Rows: 24, Cols: 100})
		s.t.Cleanup(func() { terminal.Close() })
		run.in, run.out = terminal, terminal
	} else if run.out, err = run.cmd.StderrPipe(); err == nil {
		err = run.cmd.Start()
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return run
}

func (s *session) await(text string) {
	s.t.Helper()
	for chunk := make([]byte, 4096); !strings.Contains(s.seen.String(), text); {
		n, err := s.out.Read(chunk)
		if s.seen.Write(chunk[:n]); err != nil {
			s.t.Fatalf("it never showed %q, but: %q", text, &s.seen)
		}
	}
}

// end returns the exit status.
func (s *session) end() int {
	_, _ = io.Copy(&s.seen, s.out) // A terminal ends with an error.
	_ = s.cmd.Wait()
	return s.cmd.ProcessState.ExitCode()
}
