// Package deploy holds the files that deploy Varve. Its tests take each as far as is
// possible with no container engine and no running systemd, and ask the real program
// about every command line and variable.
package deploy

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/ops/internal/harness"
)

var (
	roles = []string{"compute", "controller", "pageserver", "safekeeper", "worker"}
	bin   string
)

func TestMain(m *testing.M) {
	var err error
	if bin, err = harness.Build(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

// try runs a tool, which can find no engine and no cluster.
func try(t *testing.T, env []string, name string, args ...string) (stdout, stderr string, err error) {
	var out, complaints bytes.Buffer
	cmd, home := exec.Command(name, args...), t.TempDir()
	cmd.Env = append(env, "PATH="+os.Getenv("PATH"), "HOME="+home, "LC_ALL=C.UTF-8", "DOCKER_HOST=unix://"+home+"/none", "KUBECONFIG="+home+"/none")
	cmd.Stdout, cmd.Stderr = &out, &complaints
	err = cmd.Run()
	return out.String(), complaints.String(), err
}

// run requires that a tool succeeds, with no warning.
func run(t *testing.T, env []string, name string, args ...string) string {
	t.Helper()
	stdout, stderr, err := try(t, env, name, args...)
	if err != nil || stderr != "" {
		t.Fatalf("%s %q: %v (`make test-packages` installs the tools)\n%s%s", name, args, err, stdout, stderr)
	}
	return stdout
}

// conda returns the path of a program in the package that the Makefile pins.
func conda(t *testing.T, pkg, program string) string {
	t.Helper()
	spec := regexp.MustCompile(pkg + `=[0-9.]+`).FindString(read(t, "../../Makefile"))
	folder, err := exec.Command("../scripts/conda.sh", spec).Output()
	if err != nil {
		t.Fatalf("%v: `make scenarios` installs %s", err, pkg)
	}
	return filepath.Join(strings.TrimSpace(string(folder)), program)
}

// process is how a deploy file starts a role.
type process struct {
	args []string
	env  map[string]string
}

// requireAccepted has the real program check the processes, among which each role must be.
// It refuses an unknown variable by itself. Here one of another role is refused too.
func requireAccepted(t *testing.T, processes []process) {
	t.Helper()
	help := map[string]string{}
	for _, p := range processes {
		role := p.args[1]
		if help[role] == "" {
			help[role] = run(t, nil, filepath.Join(bin, "varve"), "serve", role, "--help")
		}
		var env []string
		for name, value := range p.env {
			env = append(env, name+"="+value)
			if setting, ours := strings.CutPrefix(name, "VARVE_"); ours && !strings.Contains(help[role], " --"+strings.ToLower(strings.ReplaceAll(setting, "_", "-"))+" ") {
				t.Errorf("a %s has no setting %s", role, name)
			}
		}
		run(t, env, filepath.Join(bin, "varve"), append(p.args, "--check")...)
	}
	if started := slices.Sorted(maps.Keys(help)); !slices.Equal(started, roles) {
		t.Errorf("it starts %q, not every role", started)
	}
}

// This also covers comments, notes, and what the other tests do not render.
func TestEveryVariableInTheFilesAndTheirPageIsASetting(t *testing.T) {
	t.Parallel()
	var env []string
	for name := range strings.FieldsSeq(run(t, nil, "grep", "-rohE", "--exclude=*.go", `\bVARVE_[A-Z_]*[A-Z]\b`, ".", "../../docs/deployment.md")) {
		env = append(env, name+"=")
	}
	if len(env) < 20 {
		t.Fatalf("found only %q", env)
	}
	run(t, env, filepath.Join(bin, "varve"), "serve", "worker", "--check", "--token=t", "--listen=a:1", "--catalog=c", "--temporal=a:1", "--store=s")
}
