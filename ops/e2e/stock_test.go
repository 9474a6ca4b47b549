package e2e

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// scenario is a test with a branch of its own, in a cluster that it shares.
type scenario struct {
	*cluster
	branch string // TENANT/NAME
	url    string
}

// scenario runs test on a new branch of the test's shop, and then stops every endpoint.
func (c *cluster) scenario(name string, test func(*testing.T, scenario)) {
	c.t.Run(name, func(t *testing.T) {
		s := scenario{cluster: &cluster{CLI: c.CLI, t: t}, branch: shopOf(t) + "/" + name}
		s.do("branch", "create", s.branch)
		s.url = s.endpoint(s.branch).URL
		defer s.stopEndpoints()
		test(t, s)
	})
}

func (c *cluster) stopEndpoints() {
	for _, endpoint := range get[[]struct{ Tenant, Branch string }](c, "endpoint", "list") {
		c.do("endpoint", "stop", endpoint.Tenant+"/"+endpoint.Branch)
	}
}

// fork makes a child of the scenario's branch, and starts it.
func (s scenario) fork(suffix string, flags ...string) scenario {
	s.t.Helper()
	child := scenario{cluster: s.cluster, branch: s.branch + "-" + suffix}
	s.do(append([]string{"branch", "create", child.branch, "--from", strings.TrimPrefix(s.branch, shopOf(s.t)+"/")}, flags...)...)
	child.url = s.endpoint(child.branch).URL
	return child
}

// stopAndStart is a clean restart from storage.
func (s *scenario) stopAndStart() { s.url = s.restart(s.branch) }

// crash ends the postmaster, and waits for the agent to start another from storage.
func (s *scenario) crash() {
	pid := s.endpoint(s.branch).PID
	signal(s.t, pid, syscall.SIGQUIT)
	eventually(s.t, "PostgreSQL has started again", func() bool {
		endpoint := s.endpoint(s.branch)
		s.url = endpoint.URL
		return endpoint.PID != pid
	})
}

func setting(t *testing.T, url, name string) string {
	t.Helper()
	return ask[string](t, url, "SELECT current_setting($1)", name)
}

func walEnd(t *testing.T, url string) string {
	return ask[string](t, url, "SELECT pg_current_wal_insert_lsn()::text")
}

var unstableLines = regexp.MustCompile(`(?m)^(\\(un)?restrict |SELECT pg_catalog.setval).*$`)

// dumpAll leaves out unlogged rows, the lines that are made up afresh for each run, and
// the positions of sequences, which skip ahead as after a crash.
func dumpAll(t *testing.T, url string) string {
	t.Helper()
	text := tool(t, "pg_dumpall", "--globals-only", "--dbname", url) + tool(t, "pg_dump", "--no-unlogged-table-data", url)
	return unstableLines.ReplaceAllString(text, "")
}

func requireDump(t *testing.T, what, url, want string) {
	t.Helper()
	got, lines := strings.Split(dumpAll(t, url), "\n"), strings.Split(want, "\n")
	for i := range min(len(got), len(lines)) {
		if got[i] != lines[i] {
			t.Fatalf("line %d of the dump %s is\n%.300s\nand not\n%.300s", i+1, what, got[i], lines[i])
		}
	}
	equal(t, "lines of the dump "+what, len(got), len(lines))
}

// openDir returns a folder that PostgreSQL's user can enter, also when root runs the test.
func openDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "varve-e2e-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, 0o755))
	return dir
}

func ownerOf(t *testing.T, path string) (uid, gid int) {
	info, err := os.Stat(path)
	must(t, err)
	stat := info.Sys().(*syscall.Stat_t)
	return int(stat.Uid), int(stat.Gid)
}

// pgCtlStart starts a data directory as its owner, with no option but a free port. It
// returns a URL with the user and password of like.
func pgCtlStart(t *testing.T, dir, like string) string {
	t.Helper()
	install := pgtest.Install(t)
	log := filepath.Join(dir, "server.log")
	pgCtl := func(args ...string) {
		cmd := exec.Command(install.Program("pg_ctl"), append([]string{"-D", dir, "-l", log}, args...)...)
		if cmd.Dir = "/"; os.Geteuid() == 0 {
			uid, gid := ownerOf(t, dir)
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
		}
		if out, err := cmd.CombinedOutput(); err != nil {
			words, _ := os.ReadFile(log)
			t.Fatalf("pg_ctl %v: %v\n%s\n%s", args, err, out, words)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	pgCtl("-o", fmt.Sprint("-p ", listener.Addr().(*net.TCPAddr).Port), "start")
	t.Cleanup(func() { pgCtl("-m", "immediate", "stop") })
	return changeURL(t, like, func(u *url.URL) { u.Host = listener.Addr().String() })
}

func changeURL(t *testing.T, text string, change func(*url.URL)) string {
	address, err := url.Parse(text)
	must(t, err)
	change(address)
	return address.String()
}

func requireSafeSettings(t *testing.T, url string) {
	t.Helper()
	for name, want := range map[string]string{
		"fsync": "on", "full_page_writes": "on", "synchronous_commit": "on", "synchronous_standby_names": "",
		"restart_after_crash": "on", "listen_addresses": "localhost",
	} {
		equal(t, name, setting(t, url, name), want)
	}
	equal(t, "rules that ask for no password", ask[int](t, url, "SELECT count(*) FROM pg_hba_file_rules WHERE auth_method <> 'scram-sha-256'"), 0)
	equal(t, "slots", ask[int](t, url, "SELECT count(*) FROM pg_replication_slots"), 0)
}
