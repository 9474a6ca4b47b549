package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/services/checkout"
)

// outside runs a program in dir, and returns its output.
func outside(t *testing.T, dir string, env []string, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
	return string(out)
}

// runInstalled runs the main job with the programs in folder, and none of the checkout's.
func runInstalled(t *testing.T, folder string) {
	c := loneCluster(t)
	c.Bin, c.port = folder, unusedPorts()
	c.Env = append(c.Env, "PATH=/usr/bin:/bin")
	c.up()
	exercise(c)
}

func TestScenarioPackagesRunOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	root, err := checkout.Root()
	must(t, err)
	dist := t.TempDir()
	outside(t, root, nil, "make", "dist", "DIST="+dist)
	outside(t, dist, nil, "sha256sum", "--check", "SHA256SUMS")
	only := func(t *testing.T, pattern ...string) string {
		found, _ := filepath.Glob(filepath.Join(pattern...))
		equal(t, "files like "+filepath.Join(pattern...), len(found), 1)
		return found[0]
	}

	t.Run("tarball", func(t *testing.T) {
		home := t.TempDir()
		outside(t, home, nil, "tar", "-xf", only(t, dist, "varve-*-linux-*.tar.gz"))
		only(t, home, "*/deploy/ansible/roles/varve/files/varve-compute.service")
		runInstalled(t, only(t, home, "*/bin"))
	})
	t.Run("deb", func(t *testing.T) {
		home, deb := t.TempDir(), only(t, dist, "varve_*.deb")
		must(t, os.MkdirAll(filepath.Join(home, "var/lib/dpkg"), 0o755))
		// The scratch root has none of the packages that this one depends on.
		outside(t, home, []string{"PATH=/usr/sbin:/sbin:/usr/bin:/bin"}, "dpkg", "--root="+home, "--log="+os.DevNull,
			"--force-depends", "--force-not-root", "--force-script-chrootless", "--install", deb)
		only(t, home, "lib/systemd/system/varve-pageserver.service")
		version := strings.TrimSpace(outside(t, home, nil, "dpkg-deb", "--field", deb, "Version"))
		equal(t, "the program has the package's version", strings.Contains(outside(t, home, nil, "usr/bin/varve", "version"), " "+version+"\n"), true)
		runInstalled(t, filepath.Join(home, "usr/bin"))
	})
}
