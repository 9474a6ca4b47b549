package e2e

import (
	"fmt"
	"io"
	"math"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// sourcePassword is that of the role replicator, which has no right but REPLICATION.
const sourcePassword = "s3cret-of-the-source"

// newSource makes a stock server with the given options of initdb, and leaves it stopped.
func newSource(t *testing.T, options ...string) *pgtest.Server {
	t.Helper()
	s := pgtest.Empty(t, "shared_buffers=16MB")
	must(t, pgproc.Initdb(t.Context(), s.Install, s.DataDir, pgtest.Superuser, pgtest.Password, options...))
	return s
}

// startSource has small segments, since every backup ends one.
func startSource(t *testing.T, settings ...string) *pgtest.Server {
	t.Helper()
	s := newSource(t, "--wal-segsize=1")
	s.Settings = append(s.Settings, settings...)
	s.Start(t)
	run(t, s.URL, "CREATE ROLE replicator LOGIN REPLICATION PASSWORD '"+sourcePassword+"'", "CREATE TABLE marks (mark text)")
	return s
}

func hostOf(t *testing.T, text string) (host string) {
	changeURL(t, text, func(u *url.URL) { host = u.Host })
	return host
}

func replicatorURL(host string) string {
	return "postgres://replicator:" + sourcePassword + "@" + host + "?sslmode=disable"
}

// backUp takes a plain base backup, as a server that is not started.
func backUp(t *testing.T, from string, flags ...string) *pgtest.Server {
	s := pgtest.Empty(t, "shared_buffers=16MB")
	tool(t, "pg_basebackup", append(flags, "--dbname", from, "--pgdata", s.DataDir, "--checkpoint=fast", "--no-sync")...)
	return s
}

func crashSource(t *testing.T, s *pgtest.Server) {
	lock := s.DataDir + "/postmaster.pid"
	text, err := os.ReadFile(lock)
	must(t, err)
	pid, err := strconv.Atoi(strings.Fields(string(text))[0])
	must(t, err)
	signal(t, pid, syscall.SIGQUIT)
	eventually(t, "the source has ended", func() bool { return syscall.Kill(pid, 0) != nil })
}

func slotsOn(t *testing.T, url string) int {
	return ask[int](t, url, "SELECT count(*) FROM pg_replication_slots")
}

func plainDump(t *testing.T, url string) string {
	t.Helper()
	return unstableLines.ReplaceAllString(tool(t, "pg_dump", "--no-unlogged-table-data", url), "")
}

func sameDump(t *testing.T, what, got, want string) {
	t.Helper()
	a, b := strings.Split(got, "\n"), strings.Split(want, "\n")
	for i := range min(len(a), len(b)) {
		equal(t, fmt.Sprintf("line %d of the dump %s", i+1, what), a[i], b[i])
	}
	equal(t, "lines of the dump "+what, len(a), len(b))
}

// valve is an address in front of a source. It can hold back what that sends, and be
// pointed at another server.
type valve struct {
	host   string
	target atomic.Pointer[string]
	credit atomic.Int64 // The bytes that it still lets through.
	held   atomic.Bool
	served atomic.Int64 // The connections that have ended.
	conns  sync.Map
}

func newValve(t *testing.T, target string) *valve {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	v := &valve{host: listener.Addr().String()}
	v.pointAt(t, target)
	v.open()
	t.Cleanup(func() { listener.Close(); v.open(); v.cut() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go v.serve(client)
		}
	}()
	return v
}

func (v *valve) serve(client net.Conn) {
	defer client.Close()
	ended := make(chan struct{})
	v.conns.Store(client, ended)
	defer close(ended)
	defer v.served.Add(1)
	defer v.conns.Delete(client)
	server, err := net.Dial("tcp", *v.target.Load())
	if err != nil {
		return
	}
	defer server.Close()
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		_, _ = io.Copy(server, client) // Either side may hang up.
		server.Close()
	}()
	for buffer := make([]byte, 32<<10); ; {
		n, err := server.Read(buffer)
		// Short answers pass, so that other connections can log in and give commands.
		for n > 2048 && v.credit.Load() <= 0 {
			v.held.Store(true)
			select {
			case <-gone:
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
		v.credit.Add(-int64(n))
		if _, failure := client.Write(buffer[:n]); err != nil || failure != nil {
			return
		}
	}
}

func (v *valve) open() { v.credit.Store(math.MaxInt64) }

func (v *valve) shutAfter(bytes int64) {
	v.credit.Store(bytes)
	v.held.Store(false)
}

func (v *valve) awaitHeld(t *testing.T) {
	t.Helper()
	eventually(t, "the source is held up", v.held.Load)
}

// cut returns once the present connections have ended.
func (v *valve) cut() {
	for conn, ended := range v.conns.Range {
		conn.(net.Conn).Close()
		<-ended.(chan struct{})
	}
}

// pointAt with no URL leads nowhere.
func (v *valve) pointAt(t *testing.T, url string) {
	v.target.Store(new(hostOf(t, url)))
	v.cut()
}

func (c *cluster) following(tenant string) schemas.Following {
	c.t.Helper()
	return *get[schemas.Tenant](c, "tenant", "show", tenant).Import
}

// awaitInterruption waits until tenant show gives an error with these words.
func (c *cluster) awaitInterruption(tenant, words string) {
	c.t.Helper()
	eventually(c.t, "following has stopped with "+words, func() bool {
		f := c.following(tenant)
		return f.State == schemas.FollowInterrupted && strings.Contains(f.Error, words)
	})
}

// branchOf makes a branch of main, starts it, and returns its URL.
func (c *cluster) branchOf(name string, flags ...string) string {
	c.t.Helper()
	c.do(append([]string{"branch", "create", name}, flags...)...)
	return c.endpoint(name).URL
}

func mark(t *testing.T, url, text string) {
	t.Helper()
	run(t, url, "INSERT INTO marks VALUES ('"+text+"')")
}

func marks(t *testing.T, url string) string {
	t.Helper()
	return ask[string](t, url, "SELECT coalesce(string_agg(mark, ' ' ORDER BY ctid), '') FROM marks")
}

// awaitFollower waits until the source's slot has passed all that was committed before the call.
func awaitFollower(t *testing.T, url string) {
	t.Helper()
	lsn := ask[string](t, url, "SELECT pg_current_wal_flush_lsn()::text")
	eventually(t, "the slot has reached "+lsn, func() bool {
		return ask[bool](t, url, "SELECT coalesce(bool_and(active AND restart_lsn >= $1::pg_lsn), false) FROM pg_replication_slots", lsn)
	})
}
