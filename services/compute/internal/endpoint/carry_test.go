package endpoint

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/postmaster"
	"github.com/pgvarve/varve/services/pgproc"
)

func TestSettingThatNoQuorumHasTakenOutlivesItsPostmaster(t *testing.T) {
	r := newRig(t)
	status := r.start()
	r.quorum.set(func() { r.quorum.away = true })
	r.connect(status).run("alter system set max_connections = 42")
	r.must(syscall.Kill(status.PID, syscall.SIGQUIT))
	r.awaitState(schemas.EndpointStarting, status.PID)
	r.quorum.set(func() { r.quorum.away = false })
	if got := r.connect(r.awaitState(schemas.EndpointRunning, status.PID)).text("current_setting('max_connections')"); got != "42" {
		t.Fatalf("max_connections is %s", got)
	}
}

func TestHeadCoversTheLastAlterSystem(t *testing.T) {
	r := newRig(t)
	admin := r.connect(r.start())
	admin.run("alter database postgres set default_transaction_read_only = on", "alter role all set synchronous_commit = off")
	for _, size := range []string{"5MB", "6MB", "7MB"} {
		before := admin.lsn("pg_current_wal_insert_lsn()")
		admin.run("alter system set work_mem = '" + size + "'")
		head, err := r.Head(r.ctx, schemas.SafekeeperRoute{}, 0)
		if r.must(err); head <= before {
			t.Fatalf("the head is %s, and the log ended at %s before ALTER SYSTEM", head, before)
		}
	}
}

func TestAgentReadsOnlyPlainFilesOfTheHome(t *testing.T) {
	outside := filepath.Join(t.TempDir(), "outside")
	home, err := pgproc.OpenHome(t.TempDir(), 9998)
	if err != nil {
		t.Fatal(err)
	}
	defer home.Close()
	for _, err := range []error{
		os.WriteFile(outside, []byte("not the tenant's"), 0o600),
		os.Mkdir(home.Path(postmaster.DataDir), 0o700),
		os.Symlink(outside, home.Path(postmaster.DataDir, "link")),
		syscall.Mkfifo(home.Path(postmaster.DataDir, "pipe"), 0o600),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, name := range []string{"link", "pipe"} {
		if content, err := postmaster.ReadFile(home, name); err == nil {
			t.Errorf("the %s gave %q", name, content)
		}
	}
}
