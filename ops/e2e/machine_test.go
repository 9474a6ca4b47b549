package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

// exercise takes one commit through every part, and returns the endpoint that it ends on.
func exercise(c *cluster) schemas.Endpoint {
	c.t.Helper()
	c.do("tenant", "create", "shop")
	writes := startLedger(c.t, c.endpoint("shop/main").URL)
	c.do("relocate", "shop", "--to", fmt.Sprint(c.otherPageserver()))
	writes.advance()
	writes.requireUndisturbed()
	c.do("branch", "create", "shop/child")
	writes.verify(c, "shop/child")
	return c.endpoint("shop/child")
}

func TestDownAndUpKeepEverything(t *testing.T) {
	c := loneCluster(t)
	c.Env = append(c.Env, "VARVE_FUSE=off") // The other tests cover FUSE, where the user can have it.
	first := get[local.Status](c, "up", "--detach", "--port=0")
	c.down = func() error { return c.Do("down") }
	equal(t, "processes", len(first.Processes), 12)
	token, endpoint := c.Try("token").Stdout, exercise(c)
	equal(t, "data directory", endpoint.DataDir, schemas.DataDirCopy)
	rows := ask[int](t, endpoint.URL, "SELECT count(*) FROM ledger")
	operations := len(get[[]schemas.Operation](c, "op", "list"))
	equal(t, "supervisor after a second up", get[local.Status](c, "up", "--detach").Supervisor, first.Supervisor)
	c.stop()
	c.do("down")
	c.refuses(1, "varve up", "tenant", "list")

	c.up()
	equal(t, "API", c.status().API, first.API)
	equal(t, "token", c.Try("token").Stdout, token)
	equal(t, "operations", len(get[[]schemas.Operation](c, "op", "list")), operations)
	equal(t, "rows", ask[int](t, c.endpoint("shop/child").URL, "SELECT count(*) FROM ledger"), rows)
}

func TestScenarioCrashedProcessIsRestartedAndKilledOneStaysDown(t *testing.T) {
	c := shop(t)
	c.kill(schemas.RoleSafekeeper, 4)
	for _, crashed := range c.status().Processes {
		if crashed.PID == 0 || crashed.ID > 1 {
			continue
		}
		signal(t, crashed.PID, syscall.SIGKILL)
		eventually(t, string(crashed.Role)+" is back", func() bool {
			now := c.process(crashed.Role, crashed.ID)
			return now.PID != crashed.PID && now.State == local.Ready
		})
	}
	equal(t, "the killed one", c.process(schemas.RoleSafekeeper, 4).PID, 0)
	c.do("branch", "create", "shop/after")
	run(t, c.endpoint("shop/after").URL, "CREATE TABLE t ()")
}

func TestClusterRunsInAClosedFolderWithALongOddPath(t *testing.T) {
	c := newCluster(t)
	c.Dir = filepath.Join(c.Dir, "closed home", "it's é $(x), 100%?#", strings.Repeat("long", 30))
	must(t, os.MkdirAll(c.Dir, 0o700))
	c.up()
	endpoint := exercise(c)
	requireBestDataDir(c, endpoint)
	info, err := os.Stat(fmt.Sprint("/proc/", endpoint.PID))
	must(t, err)
	if info.Sys().(*syscall.Stat_t).Uid == 0 {
		t.Error("PostgreSQL runs as root")
	}
}

func TestOrdinaryUserRunsACluster(t *testing.T) {
	c := newCluster(t)
	if os.Geteuid() == 0 {
		const nobody = 65534
		home := filepath.Dir(c.Dir)
		must(t, os.Chmod(filepath.Dir(home), 0o711))
		must(t, os.Chown(home, nobody, nobody))
		must(t, exec.Command("cp", "-r", bin, home).Run()) // The clone may be in root's home.
		must(t, exec.Command("chmod", "-R", "a+rX", home).Run())
		c.Bin, c.User = filepath.Join(home, "bin"), &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	c.up()
	requireBestDataDir(c, exercise(c))
}

// requireBestDataDir requires FUSE if the cluster's user can have it, and otherwise the fallback with its notice.
func requireBestDataDir(c *cluster, endpoint schemas.Endpoint) {
	c.t.Helper()
	hasFUSE := c.hasFUSE()
	equal(c.t, "FUSE is used", endpoint.DataDir != schemas.DataDirCopy, hasFUSE)
	equal(c.t, "the user is told of the fallback", strings.Contains(c.Try("endpoint", "start", "shop/child").Stderr, "FUSE"), !hasFUSE)
}

func (c *cluster) hasFUSE() bool {
	probe := exec.Command("sh", "-c", `: <>/dev/fuse && { [ "$(id -u)" = 0 ] || command -v fusermount3; }`)
	probe.SysProcAttr = &syscall.SysProcAttr{Credential: c.User}
	return probe.Run() == nil
}
