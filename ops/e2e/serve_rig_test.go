package e2e

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.temporal.io/api/workflowservice/v1"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute"
	"github.com/pgvarve/varve/services/objectstore/s3test"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/temporalconn"
	"github.com/pgvarve/varve/services/temporalconn/temporaltest"
)

// fleet is a cluster of `varve serve` commands, each on a loopback address of its own, and
// the outside services that they use. Its cluster is the command line that reaches it.
type fleet struct {
	*cluster
	root     string
	catalog  *pgtest.Server
	store    *wire
	hidden   *wire // The only way to the pages of pageserver 1.
	temporal *temporalconn.Conn
	control  []string // The variables that only controllers and workers get.

	controllers, workers, pageservers, safekeepers []*served
	agent                                          *served
}

// served is one `varve serve`.
type served struct {
	f       *fleet
	name    string
	role    schemas.Role
	address string // Of its REST API.
	args    []string
	cmd     *exec.Cmd
	ended   chan struct{}
}

// newFleet starts Temporal and S3, with no way through to the latter yet. The catalog is down.
func newFleet(t *testing.T) *fleet {
	f := &fleet{root: t.TempDir(), catalog: pgtest.Start(t)}
	f.catalog.Stop(t)
	f.store = newWire(t, "127.0.0.3", strings.TrimPrefix(s3test.Start(t), "http://"))
	f.store.mode.Store(wireCut)
	f.cluster = &cluster{t: t, CLI: harness.CLI{Bin: bin, Dir: filepath.Join(f.root, "unused")}}
	t.Cleanup(func() { must(t, compute.Cleanup(filepath.Join(f.root, "compute-1"))) })

	f.controllers, f.workers = f.plan(schemas.RoleController, 10, 2), f.plan(schemas.RoleWorker, 20, 2)
	f.pageservers, f.safekeepers = f.plan(schemas.RolePageserver, 30, 3), f.plan(schemas.RoleSafekeeper, 40, 3)
	f.agent = f.plan(schemas.RoleCompute, 50, 1)[0]
	f.Env = []string{
		"VARVE_API=" + f.controllers[0].url() + "," + f.controllers[1].url(), "VARVE_TOKEN_FILE=" + f.secret("token", rand.Text()),
		"VARVE_STORE=s3://" + s3test.Bucket + "/fleet", "AWS_ENDPOINT_URL=http://" + f.store.address,
	}
	address, access := temporaltest.Front(t, startTemporal(t))
	f.control = []string{
		"VARVE_CATALOG_FILE=" + f.secret("catalog", f.catalog.URL), "VARVE_TEMPORAL=" + address, "VARVE_TEMPORAL_NAMESPACE=elsewhere",
		"VARVE_TEMPORAL_TLS_CA=" + access.CAFile, "VARVE_TEMPORAL_TLS_SERVER_NAME=" + access.ServerName,
		"VARVE_TEMPORAL_TLS_CERT=" + access.CertFile, "VARVE_TEMPORAL_TLS_KEY=" + access.KeyFile,
		"VARVE_TEMPORAL_API_KEY_FILE=" + f.secret("key", string(access.APIKey)), "VARVE_TEMPORAL_UI=http://ui.invalid",
	}
	var err error
	f.temporal, err = temporalconn.Dial(address, access)
	must(t, err)
	t.Cleanup(f.temporal.Close)
	eventually(t, "Temporal answers", func() bool { return f.temporal.Ping(t.Context()) == nil })
	return f
}

func startTemporal(t *testing.T) (address string) {
	first := unusedPorts()
	cmd := exec.Command(filepath.Join(bin, "varve-temporal"), "--dir="+t.TempDir())
	for i, name := range []string{"port", "ui-port", "history-port", "matching-port", "worker-port", "metrics-port"} {
		cmd.Args = append(cmd.Args, fmt.Sprintf("--%s=%d", name, first+i))
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // It reports the kill.
	})
	return fmt.Sprint("127.0.0.1:", first)
}

func (f *fleet) addNamespace(name string) {
	_, err := f.temporal.Client.WorkflowService().RegisterNamespace(f.t.Context(),
		&workflowservice.RegisterNamespaceRequest{Namespace: name, WorkflowExecutionRetentionPeriod: durationpb.New(24 * time.Hour)})
	must(f.t, err)
}

func (f *fleet) secret(name, text string) string {
	path := filepath.Join(f.root, name)
	must(f.t, os.WriteFile(path, []byte(text+"\n"), 0o600))
	return path
}

// plan gives the processes of a role the addresses that follow 127.0.0.base.
func (f *fleet) plan(role schemas.Role, base, count int) (all []*served) {
	port := unusedPorts()
	for id := 1; id <= count; id++ {
		host := fmt.Sprint("127.0.0.", base+id)
		s := &served{f: f, name: fmt.Sprint(role, "-", id), role: role, address: fmt.Sprint(host, ":", port)}
		s.args = []string{"serve", string(role), "--listen=" + s.address}
		if s.isNode() {
			s.args = append(s.args, fmt.Sprint("--id=", id), "--dir="+filepath.Join(f.root, s.name), fmt.Sprint("--data-listen=", host, ":", port+1))
		}
		all = append(all, s)
		f.t.Cleanup(func() {
			if s.kill(); f.t.Failed() {
				log := s.log()
				f.t.Logf("%s ends:\n%s", s.name, log[max(0, len(log)-2500):])
			}
		})
	}
	return all
}

func (s *served) isNode() bool {
	return s.role != schemas.RoleController && s.role != schemas.RoleWorker
}

func (s *served) url() string { return "http://" + s.address }

func (s *served) start() {
	log, err := os.Create(filepath.Join(s.f.root, s.name+".log"))
	must(s.f.t, err)
	defer log.Close()
	cmd, ended := s.f.Command(context.Background(), s.args...), make(chan struct{})
	if cmd.Stderr = log; !s.isNode() {
		cmd.Env = append(cmd.Env, s.f.control...)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL // It may be frozen.
	must(s.f.t, cmd.Start())
	s.cmd, s.ended = cmd, ended
	go func() {
		defer close(ended)
		_ = cmd.Wait() // exit reads the status.
	}()
}

func (s *served) kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill() // It may have ended.
		<-s.ended
	}
}

// exit returns the status that the process ends with, by the deadline.
func (s *served) exit(deadline time.Time) int {
	s.f.t.Helper()
	select {
	case <-s.ended:
	case <-time.After(time.Until(deadline)):
		s.f.t.Fatalf("%s still runs", s.name)
	}
	return s.cmd.ProcessState.ExitCode()
}

func (s *served) log() string {
	text, _ := os.ReadFile(filepath.Join(s.f.root, s.name+".log"))
	return string(text)
}

func (s *served) awaitLog(part string) {
	s.f.t.Helper()
	eventually(s.f.t, s.name+" logs "+part, func() bool { return strings.Contains(s.log(), part) })
}

// readiness returns what /readyz holds against the process, or "ready".
func (s *served) readiness() string {
	if _, err := rest.Call[rest.None](s.f.t.Context(), rest.NewClient(s.url(), ""), http.MethodGet, "/readyz", nil); err != nil {
		return "not: " + err.Error()
	}
	return "ready"
}

func awaitReady(all ...*served) {
	for _, s := range all {
		s.f.t.Helper()
		eventually(s.f.t, s.name+" is ready", func() bool { return s.readiness() == "ready" })
	}
}

const (
	wireOpen int32 = iota
	wireCut        // It hangs up on new connections.
	wireHung       // It swallows all that it is sent.
)

// wire forwards connections, as a load balancer or an address translation does.
type wire struct {
	address string
	mode    atomic.Int32
	passed  atomic.Int64
}

func newWire(t *testing.T, host, to string) *wire {
	listener, err := net.Listen("tcp", host+":0")
	must(t, err)
	t.Cleanup(func() { must(t, listener.Close()) })
	w := &wire{address: listener.Addr().String()}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go w.forward(conn, to)
		}
	}()
	return w
}

func (w *wire) forward(near net.Conn, to string) {
	defer near.Close()
	if w.mode.Load() == wireCut {
		return
	}
	far, err := net.Dial("tcp", to)
	if err != nil {
		return
	}
	defer far.Close()
	w.passed.Add(1)
	go func() {
		defer near.Close()
		_, _ = io.Copy(near, far)
	}()
	for buffer := make([]byte, 64<<10); err == nil; {
		var n int
		if n, err = near.Read(buffer); n > 0 && w.mode.Load() != wireHung {
			_, err = far.Write(buffer[:n])
		}
	}
}
