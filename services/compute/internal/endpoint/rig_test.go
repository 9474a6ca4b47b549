package endpoint

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/pgproc"
)

const (
	patience  = time.Minute
	superuser = "varve"
	password  = "test"
)

var (
	install  pgproc.Install
	template *cluster
)

func TestMain(m *testing.M) {
	if err := runTests(m); err != nil {
		log.Fatal(err)
	}
}

func runTests(m *testing.M) (err error) {
	if install, err = findServer(); err != nil {
		return err
	}
	if dir := os.Getenv(doomedDirVariable); dir != "" {
		return runDoomedAgent(dir)
	}
	dir, err := os.MkdirTemp("", "varve-template-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := pgproc.Initdb(context.Background(), install, filepath.Join(dir, "data"), superuser, password); err != nil {
		return err
	}
	if template, err = loadCluster(filepath.Join(dir, "data")); err == nil {
		m.Run()
	}
	return err
}

// rig is a supervisor of real PostgreSQL, on stand-ins for storage.
type rig struct {
	*Supervisor
	t      *testing.T
	ctx    context.Context
	quorum *quorum
	spec   schemas.EndpointSpec
}

func buildRig(dir string) *rig {
	q := &quorum{origin: template.origin, changed: make(chan struct{})}
	ref := schemas.TimelineRef{Tenant: schemas.TenantID{1}, Timeline: schemas.TimelineID{2}}
	env := &Environment{
		Dir: dir, MaxUnsentBytes: 1 << 30, StopTimeout: patience, Elect: q.elect,
		Find:      func(schemas.PGVersion) (pgproc.Install, error) { return install, nil },
		OpenPages: func(schemas.TenantID) Pages { return template },
	}
	return &rig{Supervisor: New(env, ref), quorum: q, spec: schemas.EndpointSpec{Timeline: ref, Account: 9998, Superuser: superuser}}
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := buildRig(t.TempDir())
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	r.t, r.ctx = t, ctx
	t.Cleanup(func() {
		cancel()
		r.quorum.set(func() { r.quorum.away, r.quorum.full = false, false })
		r.must(r.Stop(context.Background()))
		r.checkNothingIsLeft()
	})
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) checkNothingIsLeft() {
	r.t.Helper()
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	r.must(err)
	homes, _ := os.ReadDir(r.env.Dir)
	if len(homes) > 0 || strings.Contains(string(mounts), r.env.Dir) {
		r.t.Errorf("a home or a mount is left: %v", homes)
	}
}

func (r *rig) start() client.Endpoint {
	r.t.Helper()
	r.must(r.Launch(r.ctx, r.spec))
	status, err := r.Await(r.ctx)
	r.must(err)
	return status
}

func (r *rig) until(what string, condition func() bool) {
	r.t.Helper()
	for !condition() {
		if r.ctx.Err() != nil {
			r.t.Fatalf("never saw %s", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}

// awaitState waits for a state with a postmaster other than the given one.
func (r *rig) awaitState(state schemas.EndpointState, oldPID int) (status client.Endpoint) {
	r.t.Helper()
	r.until("the state "+string(state), func() bool {
		status, _ = r.Status()
		return status.State == state && status.PID != oldPID
	})
	return status
}

func url(port int) string {
	return fmt.Sprintf("postgres://%s:%s@127.0.0.1:%d/postgres?sslmode=disable", superuser, password, port)
}

type session struct {
	*pgx.Conn
	rig *rig
}

func (r *rig) connect(status client.Endpoint) session {
	r.t.Helper()
	conn, err := pgx.Connect(r.ctx, url(status.Port))
	r.must(err)
	r.t.Cleanup(func() { _ = conn.Close(r.ctx) })
	return session{conn, r}
}

func (s session) run(statements ...string) {
	s.rig.t.Helper()
	for _, statement := range statements {
		_, err := s.Exec(s.rig.ctx, statement)
		s.rig.must(err)
	}
}

func (s session) text(expression string) (value string) {
	s.rig.t.Helper()
	s.rig.must(s.QueryRow(s.rig.ctx, "select coalesce(("+expression+")::text, '')").Scan(&value))
	return value
}

func (s session) lsn(expression string) schemas.LSN {
	s.rig.t.Helper()
	lsn, err := schemas.ParseLSN(s.text(expression))
	s.rig.must(err)
	return lsn
}

// waitingCommit takes the quorum away, and returns once a commit is waiting for it.
func (r *rig) waitingCommit(status client.Endpoint) <-chan error {
	r.t.Helper()
	observer, outcome := r.connect(status), make(chan error, 1)
	writer, err := pgconn.Connect(r.ctx, url(status.Port))
	r.must(err)
	r.quorum.set(func() { r.quorum.away = true })
	go func() {
		defer writer.Close(r.ctx)
		outcome <- writer.Exec(r.ctx, "create table unacknowledged ()").Close()
	}()
	r.until("a waiting commit", func() bool {
		if len(outcome) > 0 {
			r.t.Fatalf("a commit ended with no quorum: %v", <-outcome)
		}
		return observer.text("select count(*) from pg_stat_activity where wait_event = 'SyncRep' and query like 'create%'") == "1"
	})
	return outcome
}

// isAlive counts a zombie as dead: an orphan's new parent may be slow to reap it.
func isAlive(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err == nil && !strings.Contains(string(stat), ") Z ")
}
