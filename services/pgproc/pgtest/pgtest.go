// Package pgtest runs a stock PostgreSQL for a test.
package pgtest

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
)

// The server's superuser.
const (
	Superuser                = "postgres"
	Password  schemas.Secret = "test"
)

const (
	account      = 9999
	startTimeout = 2 * time.Minute
)

// Server is a PostgreSQL on loopback, with fsync off. It ends with its test.
type Server struct {
	URL      string // Set by Start.
	DataDir  string // Home.Path("data").
	Home     *pgproc.Home
	Install  pgproc.Install
	Settings []string // Each is name=value.

	port   int
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start makes a cluster and starts it with settings such as "wal_level=logical".
func Start(t testing.TB, settings ...string) *Server {
	t.Helper()
	s := Init(t, settings...)
	s.Start(t)
	return s
}

// Init makes a cluster and leaves it stopped.
func Init(t testing.TB, settings ...string) *Server {
	t.Helper()
	s := Empty(t, settings...)
	must(t, pgproc.Initdb(t.Context(), s.Install, s.DataDir, Superuser, Password))
	must(t, s.Home.Chown("data"))
	return s
}

// Empty returns a server whose DataDir the caller creates and fills.
func Empty(t testing.TB, settings ...string) *Server {
	t.Helper()
	install := Install(t)
	home, err := pgproc.OpenHome(t.TempDir(), account)
	must(t, err)
	s := &Server{DataDir: home.Path("data"), Home: home, Install: install, Settings: settings}
	t.Cleanup(func() {
		s.signal(syscall.SIGQUIT)
		must(t, home.Close())
	})
	return s
}

// Start starts the server, on the port it had before if any, and waits until it answers.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	must(t, s.Home.Chown("data"))
	if s.port == 0 {
		s.port = freePort(t)
	}
	s.URL = fmt.Sprintf("postgres://%s:%s@127.0.0.1:%d/postgres?sslmode=disable", Superuser, string(Password), s.port)
	args := []string{"-D", s.Home.Inside("data"), "-h", "127.0.0.1", "-p", strconv.Itoa(s.port), "-k", "", "-F"}
	for _, setting := range s.Settings {
		args = append(args, "-c", setting)
	}
	log, err := os.Create(s.Home.Path("log"))
	must(t, err)
	defer log.Close()
	cmd, exited := s.Home.Command(s.Install.Program("postgres"), args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	must(t, cmd.Start())
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // The log tells why it ended.
		close(exited)
	}()
	s.awaitAnswer(t)
}

func (s *Server) awaitAnswer(t testing.TB) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	for {
		conn, err := pgconn.Connect(ctx, s.URL)
		if err == nil {
			must(t, conn.Close(ctx))
			return
		}
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-s.exited:
		case <-ctx.Done():
		}
		t.Fatalf("PostgreSQL did not start: %v\n%s", err, s.Log())
	}
}

// Log returns what the server has logged since its last start.
func (s *Server) Log() string {
	text, err := os.ReadFile(s.Home.Path("log"))
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// Stop shuts the server down cleanly.
func (s *Server) Stop(t testing.TB) {
	t.Helper()
	cmd := s.cmd
	s.signal(syscall.SIGINT)
	if cmd != nil && !cmd.ProcessState.Success() {
		t.Fatalf("PostgreSQL did not stop cleanly: %v\n%s", cmd.ProcessState, s.Log())
	}
}

func (s *Server) signal(signal syscall.Signal) {
	if s.cmd != nil {
		_ = s.cmd.Process.Signal(signal) // It may have ended already.
		<-s.exited
		s.cmd = nil
	}
}

func freePort(t testing.TB) int {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	defer listener.Close()
	return int(listener.Addr().(*net.TCPAddr).AddrPort().Port())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
