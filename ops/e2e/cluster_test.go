// Package e2e tests whole clusters of real processes, through the varve program.
// `make test` leaves those named TestScenario to `make scenarios`.
package e2e

import (
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

// patience bounds every wait. No test depends on how much of it is used.
const patience = 90 * time.Second

var bin string

func TestMain(m *testing.M) {
	// A cluster spends part of its time waiting, so one more than the cores keeps them busy.
	err := flag.Set("test.parallel", fmt.Sprint(min(4, runtime.GOMAXPROCS(0)+1)))
	if err == nil {
		bin, err = harness.Build()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

type cluster struct {
	harness.CLI
	t    *testing.T
	port int // 0 lets `varve up` pick.
	down func() error
}

// newCluster returns a cluster that is not started, and lets its test run beside others.
func newCluster(t *testing.T) *cluster {
	t.Parallel()
	c := loneCluster(t)
	c.port = unusedPorts()
	return c
}

var portBlocks atomic.Int32

// unusedPorts never gives a block twice: `varve up` could pick that of a cluster that is down.
func unusedPorts() int {
	for {
		port := 10240 + 32*((os.Getpid()+int(portBlocks.Add(1)))%700)
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			listener.Close()
			return port
		}
	}
}

// loneCluster is for a test that runs by itself. Its small flushes give every test
// layers on disk and in the store as well as in memory.
func loneCluster(t *testing.T) *cluster {
	c := &cluster{t: t, CLI: harness.CLI{Bin: bin, Dir: filepath.Join(t.TempDir(), "varve"), Env: []string{"VARVE_CHECKPOINT_DISTANCE=8MB"}}}
	t.Cleanup(func() {
		if t.Failed() {
			c.showLogs()
		}
		c.stop()
	})
	return c
}

// shop returns a running cluster with the tenant shop.
func shop(t *testing.T) *cluster {
	c := newCluster(t)
	c.up()
	c.do("tenant", "create", "shop")
	return c
}

// inTurn runs cases one after another on this cluster, since a start costs more than most cases.
func (c *cluster) inTurn(cases ...func(*testing.T, *cluster)) {
	for _, run := range cases {
		name := runtime.FuncForPC(reflect.ValueOf(run).Pointer()).Name()
		if !c.t.Run(name[strings.LastIndex(name, ".")+1:], func(t *testing.T) { run(t, &cluster{CLI: c.CLI, t: t}) }) {
			return // The next would start from a state that it does not expect.
		}
	}
}

func (c *cluster) up(flags ...string) {
	c.t.Helper()
	var err error
	c.down, err = c.Up(append(flags, fmt.Sprint("--port=", c.port))...)
	must(c.t, err)
}

// stop also requires that nothing of the cluster is left running or mounted.
func (c *cluster) stop() {
	c.t.Helper()
	if c.down == nil {
		return
	}
	down := c.down
	c.down = nil
	must(c.t, down())
	mounts, err := os.ReadFile("/proc/self/mounts")
	must(c.t, err)
	if strings.Contains(string(mounts), strings.ReplaceAll(c.Dir, " ", `\040`)) {
		c.t.Errorf("a mount is left:\n%s", mounts)
	}
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		cwd, _ := os.Readlink(process + "/cwd")
		args, _ := os.ReadFile(process + "/cmdline")
		if strings.HasPrefix(cwd, c.Dir) || strings.Contains(string(args), c.Dir) {
			c.t.Errorf("%s is left: %q", process, args)
		}
	}
}

func (c *cluster) showLogs() {
	entries, _ := os.ReadDir(filepath.Join(c.Dir, "logs"))
	for _, entry := range entries {
		text, _ := os.ReadFile(filepath.Join(c.Dir, "logs", entry.Name()))
		c.t.Logf("%s ends:\n%s", entry.Name(), text[max(0, len(text)-2500):])
	}
}

func (c *cluster) do(args ...string) {
	c.t.Helper()
	must(c.t, c.Do(args...))
}

func get[T any](c *cluster, args ...string) T {
	c.t.Helper()
	out, err := harness.JSON[T](c.CLI, args...)
	must(c.t, err)
	return out
}

func (c *cluster) status() local.Status { return get[local.Status](c, "status") }

func (c *cluster) settings() local.Cluster {
	settings, err := local.Open(c.Dir)
	must(c.t, err)
	return settings
}

func (c *cluster) process(role schemas.Role, id schemas.NodeID) local.ProcessStatus {
	processes := c.status().Processes
	return processes[slices.IndexFunc(processes, func(p local.ProcessStatus) bool { return p.Role == role && p.ID == id })]
}

func (c *cluster) kill(role schemas.Role, id schemas.NodeID) {
	c.t.Helper()
	c.do("local", "kill", string(role), fmt.Sprint(id))
}

func (c *cluster) start(role schemas.Role, id schemas.NodeID) {
	c.t.Helper()
	c.do("local", "start", string(role), fmt.Sprint(id))
}

// freeze stops a process with SIGSTOP, until the function it returns is called.
func (c *cluster) freeze(pid int) (thaw func()) {
	c.t.Helper()
	signal(c.t, pid, syscall.SIGSTOP)
	return func() { signal(c.t, pid, syscall.SIGCONT) }
}

func signal(t *testing.T, pid int, s syscall.Signal) {
	t.Helper()
	if pid <= 0 {
		t.Fatalf("there is no process to send %v", s)
	}
	must(t, syscall.Kill(pid, s))
}

func (c *cluster) partition() schemas.Partition {
	return get[schemas.Tenant](c, "tenant", "show", "shop").Partitions[0]
}

// otherPageserver returns one that holds nothing of shop.
func (c *cluster) otherPageserver() schemas.NodeID {
	p := c.partition()
	for id := schemas.NodeID(1); ; id++ {
		if id != p.Node && !slices.Contains(p.Secondaries, id) {
			return id
		}
	}
}

func (c *cluster) endpoint(branch string) schemas.Endpoint {
	c.t.Helper()
	return get[schemas.Endpoint](c, "endpoint", "start", branch)
}

// restart starts a branch afresh from storage, and returns its URL.
func (c *cluster) restart(branch string) string {
	c.t.Helper()
	c.do("endpoint", "stop", branch)
	return c.endpoint(branch).URL
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	// Many conditions start a process, so a long wait asks less often, and leaves the cores to others.
	for began := time.Now(); !holds(); time.Sleep(min(10*time.Millisecond+time.Since(began)/4, 250*time.Millisecond)) {
		if time.Since(began) > patience {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
