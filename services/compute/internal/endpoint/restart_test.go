package endpoint

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
)

func TestCrashStartsAfreshFromStorageOnTheSamePort(t *testing.T) {
	r := newRig(t)
	status := r.start()
	for i, victim := range []string{"backend", "postmaster"} {
		backend := int(r.connect(status).PgConn().PID())
		outcome := r.waitingCommit(status)
		r.must(syscall.Kill(map[string]int{"backend": backend, "postmaster": status.PID}[victim], syscall.SIGKILL))
		if err := <-outcome; err == nil {
			t.Fatalf("the crash of a %s acknowledged a commit", victim)
		}
		r.awaitState(schemas.EndpointStarting, status.PID)
		r.quorum.set(func() { r.quorum.away = false })

		next := r.awaitState(schemas.EndpointRunning, status.PID)
		if next.Port != status.Port || r.quorum.elections() != i+2 || isAlive(backend) {
			t.Fatalf("after the crash of a %s, %+v became %+v in %d elections", victim, status, next, r.quorum.elections())
		}
		if r.connect(next).text("to_regclass('unacknowledged')") != "" {
			t.Fatal("the restart used local WAL that storage lacks")
		}
		status = next
	}
}

func TestDeposedEndpointAcknowledgesNothingAndStaysFailed(t *testing.T) {
	r := newRig(t)
	status := r.start()
	outcome := r.waitingCommit(status)
	r.quorum.set(func() { r.quorum.terms[0].finish(schemas.Errorf(schemas.CodeStale, "deposed")); r.quorum.away = false })
	if err := <-outcome; err == nil {
		t.Fatal("a deposed endpoint acknowledged a commit")
	}
	if _, err := r.awaitEndOrRestart(status); schemas.CodeOf(err) != schemas.CodeStale || r.quorum.elections() != 1 || isAlive(status.PID) {
		t.Fatalf("got %v after %d elections", err, r.quorum.elections())
	}
	r.checkNothingIsLeft()
	if again := r.start(); again.Port != status.Port {
		t.Fatalf("%+v became %+v", status, again)
	}
}

func (r *rig) awaitEndOrRestart(old client.Endpoint) (client.Endpoint, error) {
	r.until("the end of a postmaster", func() bool {
		status, _ := r.Status()
		return status.PID != old.PID
	})
	return r.Await(r.ctx)
}

func TestFailedStartGivesPostgreSQLsLastWords(t *testing.T) {
	r := newRig(t)
	damaged := *template
	damaged.snapshot = []byte(strings.ReplaceAll(string(template.snapshot), "\x0015\n\x00", "\x0014\n\x00")) // PG_VERSION
	r.env.OpenPages = func(schemas.TenantID) Pages { return &damaged }
	r.must(r.Launch(r.ctx, r.spec))
	status, err := r.Await(r.ctx)
	if err == nil || status.State != schemas.EndpointFailed || !strings.Contains(err.Error(), "incompatible with server") {
		t.Fatalf("got %+v, %v", status, err)
	}
	if n := r.quorum.elections(); n != maxFailedStarts {
		t.Fatalf("%d tries", n)
	}
}

func TestStopEndsAStartThatWaitsForAQuorum(t *testing.T) {
	r := newRig(t)
	r.quorum.set(func() { r.quorum.away = true })
	r.must(r.Launch(r.ctx, r.spec))
	r.must(r.Stop(r.ctx))
	if _, err := r.Await(r.ctx); schemas.CodeOf(err) != schemas.CodeConflict {
		t.Fatalf("got %v", err)
	}
}

func TestStartsInAClosedFolderWithALongPathAndItsPortTaken(t *testing.T) {
	for _, mode := range []schemas.DataDirMode{"", schemas.DataDirCopy} {
		t.Run("mode="+string(mode), func(t *testing.T) {
			r := newRig(t)
			r.must(os.Chmod(r.env.Dir, 0o700))
			r.env.Dir, r.env.DataDir = filepath.Join(r.env.Dir, "it's, a "+strings.Repeat("long ", 30)+"path"), mode
			taken, err := net.Listen("tcp", "127.0.0.1:0")
			r.must(err)
			defer taken.Close()
			r.spec.Port = taken.Addr().(*net.TCPAddr).Port

			status := r.start()
			conn := r.connect(status)
			conn.run("create table t as select 'é' as letter")
			if got := conn.text("select length(letter) from t"); got != "1" || status.Port == r.spec.Port || r.start() != status {
				t.Fatalf("got %q from %+v", got, status)
			}
		})
	}
}

const (
	doomedDirVariable      = "VARVE_TEST_DOOMED_DIR"
	doomedTemplateVariable = "VARVE_TEST_DOOMED_TEMPLATE"
)

// runDoomedAgent runs an endpoint in a child of the test, until that is killed.
func runDoomedAgent(dir string) (err error) {
	if template, err = loadCluster(os.Getenv(doomedTemplateVariable)); err != nil {
		return err
	}
	r, ctx := buildRig(dir), context.Background()
	errLaunch := r.Launch(ctx, r.spec)
	status, err := r.Await(ctx)
	if err := errors.Join(errLaunch, err, json.NewEncoder(os.Stdout).Encode(status)); err != nil {
		return err
	}
	_, err = os.Stdin.Read(make([]byte, 1))
	return err
}

func TestKilledAgentsOrphansAndMountsAreRemoved(t *testing.T) {
	r := newRig(t)
	program, err := os.Executable()
	r.must(err)
	agent := exec.CommandContext(r.ctx, program)
	agent.Env = append(os.Environ(), doomedDirVariable+"="+r.env.Dir, doomedTemplateVariable+"="+template.dir)
	_, err = agent.StdinPipe()
	r.must(err)
	report, err := agent.StdoutPipe()
	r.must(err)
	r.must(agent.Start())
	var old client.Endpoint
	r.must(json.NewDecoder(report).Decode(&old))

	// A backend that cannot react outlives the agent, and keeps its postmaster waiting.
	backend, err := os.FindProcess(int(r.connect(old).PgConn().PID()))
	r.must(err)
	defer func() { _ = backend.Kill() }()
	r.must(backend.Signal(syscall.SIGSTOP))
	r.must(agent.Process.Kill())
	_ = agent.Wait() // It reports the kill.

	r.spec.Port = old.Port
	status := r.start()
	if isAlive(old.PID) || isAlive(backend.Pid) {
		t.Fatal("the old PostgreSQL is still there")
	}
	r.connect(status).run("create table t ()")
}
