package e2e

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// refuses requires the exit status, a message that holds want, and one JSON value.
func (c *cluster) refuses(status int, want string, args ...string) {
	c.t.Helper()
	result := c.Try(append([]string{"--json"}, args...)...)
	if status != 2 && !json.Valid([]byte(result.Stdout)) || result.Status != status || !strings.Contains(result.Stderr, want) {
		c.t.Errorf("varve %q: got %+v, want status %d and %q", args, result, status, want)
	}
}

// requireEmpty requires that no tenant has left a trace on a node or in the catalog.
func (c *cluster) requireEmpty() {
	c.t.Helper()
	equal(c.t, "tenants", len(get[[]schemas.Tenant](c, "tenant", "list")), 0)
	equal(c.t, "endpoints", len(get[[]schemas.Endpoint](c, "endpoint", "list")), 0)
	equal(c.t, "claims", c.claims(), 0)
	for _, process := range c.status().Processes {
		if process.Role == schemas.RolePageserver || process.Role == schemas.RoleSafekeeper || process.Role == schemas.RoleCompute {
			eventually(c.t, process.Dir+" is emptied", func() bool { return diskUsage(c.t, process.Dir) < 64<<10 })
		}
	}
}

func (c *cluster) claims() int {
	return ask[int](c.t, string(c.settings().CatalogURL()), "SELECT count(*) FROM claims WHERE released_at IS NULL")
}

func diskUsage(t *testing.T, dir string) (bytes int64) {
	must(t, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if os.IsNotExist(err) {
			return nil // It is being emptied.
		}
		if err != nil || entry.IsDir() {
			return err
		}
		if info, err := entry.Info(); err == nil {
			bytes += info.Size()
		}
		return nil
	}))
	return bytes
}

func TestBadInputNamesItsCauseAndLeavesNothing(t *testing.T) {
	c := shop(t)
	before := c.partition()
	for _, bad := range []struct {
		status     int
		line, want string
	}{
		{1, "tenant show shoq", "shoq"},
		{1, "tenant delete shoq", "shoq"},
		{1, "tenant create shop", "shop"},
		{1, "tenant create ../x", "letters, digits"},
		{1, "tenant create old --pg-version 9", "15"},
		{1, "tenant create odd --partitions 3", "partition"},
		{1, "branch create shoq/a", "shoq"},
		{1, "branch create shop/main", "main"},
		{1, "branch create shop/a..b", "as in git"},
		{1, "branch create shop/a --from nain", "nain"},
		{1, "branch create shop/a --at 16B3748", "such as 0/16B3748"},
		{1, "branch create shop/a --at FF/0", "head"},
		{1, "branch create shop/a --at 0/1", "start"},
		{1, "branch delete shop/main", "tenant delete"},
		{1, "endpoint start shop/nain", "nain"},
		{1, "psql shop/nain", "nain"},
		{1, "relocate shop --to 9", "9"},
		{1, "relocate shop --to 1 --partition 5", "partition"},
		{1, fmt.Sprint("relocate shop --to ", before.Node), "already"},
		{1, "op show nothing", "op list"},
		{1, "local kill pageserver 9", "varve status"},
		{1, "up --pageservers 5", "varve down"},
		{2, "relocate shop", `"to"`},
		{2, "relocate shop --to two", "not a node id"},
		{2, "branch create shop", "TENANT/NAME"},
		{2, "tenant craete x", "did you mean create"},
		{2, "tenant create", "NAME"},
		{2, "tenant list --colour", "--colour"},
		{2, "local kill pageserver", "add an id"},
	} {
		c.refuses(bad.status, bad.want, strings.Fields(bad.line)...)
	}
	equal(t, "tenants", len(get[[]schemas.Tenant](c, "tenant", "list")), 1)
	equal(t, "branches", len(get[[]schemas.Branch](c, "branch", "list", "shop")), 1)
	equal(t, "placement", fmt.Sprint(c.partition()), fmt.Sprint(before))
	equal(t, "claims", c.claims(), 0)
	c.do("branch", "create", "shop/a")
}

func TestUpThatCannotWorkMakesNothing(t *testing.T) {
	c := newCluster(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	c.refuses(1, "is in use", "up", "--detach", fmt.Sprint("--port=", taken.Addr().(*net.TCPAddr).Port))
	c.refuses(1, "apt-get install postgresql-15", "up", "--detach", "--port=0", "--pg-bin", t.TempDir())
	c.refuses(1, "3 to", "up", "--detach", "--port=0", "--safekeepers=2")
	c.refuses(1, "s3://BUCKET/PREFIX", "up", "--detach", "--port=0", "--store=ftp://x")
	c.refuses(1, "varve up", "status")
	if _, err := os.Stat(c.Dir); !os.IsNotExist(err) {
		t.Errorf("the cluster's folder was made: %v", err)
	}
}

func TestStrangersAreKeptOut(t *testing.T) {
	c := shop(t)
	for _, process := range c.status().Processes {
		if process.API == "" || process.Role == schemas.RoleTemporal {
			continue
		}
		response, err := http.Get(process.API + "/control/v1/tenant")
		must(t, err)
		response.Body.Close()
		equal(t, "status with no token", response.StatusCode, http.StatusUnauthorized)
		equal(t, "content type", response.Header.Get("Content-Type"), "application/problem+json")
	}
	c.refuses(1, "varve token", "tenant", "list", "--token=wrong")

	endpoint := c.endpoint("shop/main").URL
	equal(t, "method", ask[bool](t, endpoint, "SELECT bool_and(auth_method = 'scram-sha-256') FROM pg_hba_file_rules WHERE type = 'host' AND auth_method <> 'reject'"), true)
	for _, target := range []string{endpoint, string(c.settings().CatalogURL())} {
		guess, err := url.Parse(target)
		must(t, err)
		guess.User = url.UserPassword(guess.User.Username(), "guess")
		if _, err := pgx.Connect(t.Context(), guess.String()); err == nil || !strings.Contains(err.Error(), "password authentication failed") {
			t.Errorf("a wrong password gave %v", err)
		}
	}
}
