package deploy

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// verifyUnits has systemd check the units in root, where the program must be too.
func verifyUnits(t *testing.T, root string) {
	t.Helper()
	args := []string{"verify", "--root=" + root, "--recursive-errors=no"}
	for _, role := range roles {
		args = append(args, "varve-"+role+".service")
	}
	run(t, nil, "systemd-analyze", args...)
}

func TestSystemdAcceptsTheUnits(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	must(t, os.CopyFS(filepath.Join(root, "etc/systemd/system"), os.DirFS("systemd")))
	must(t, os.MkdirAll(filepath.Join(root, "usr/bin"), 0o755))
	must(t, os.WriteFile(filepath.Join(root, "usr/bin/varve"), nil, 0o755))
	verifyUnits(t, root)
}

// unitProcess returns what systemd would start for an installed unit.
func unitProcess(t *testing.T, root, role string) process {
	p := process{env: map[string]string{}}
	for line := range strings.Lines(read(t, root, "etc/systemd/system/varve-"+role+".service")) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), "="); key {
		case "ExecStart":
			p.args = strings.Fields(value)[1:]
		case "Environment":
			name, value, _ := strings.Cut(value, "=")
			p.env[name] = value
		case "EnvironmentFile":
			readSettings(t, filepath.Join(root, value), p.env)
		}
	}
	return p
}

func readSettings(t *testing.T, path string, into map[string]string) {
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("%s holds secrets, and must be private: %v, %v", path, info, err)
	}
	for line := range strings.Lines(read(t, path)) {
		if name, quoted, found := strings.Cut(strings.TrimSpace(line), "="); found {
			value, err := strconv.Unquote(quoted)
			must(t, err)
			into[name] = value
		}
	}
}

func TestScenarioAnsibleRoleInstallsEveryRole(t *testing.T) {
	t.Parallel()
	const token = `it's "odd" \ $HOME %h #`
	root := t.TempDir()
	variables, err := json.Marshal(map[string]any{
		"ansible_connection": "local", "ansible_become": false, "ansible_python_interpreter": "/usr/bin/python3",
		"varve_root": root, "varve_program": filepath.Join(bin, "varve"), "vault_varve_token": token, "vault_catalog_password": "p@ss/word",
	})
	must(t, err)
	play := func() string {
		return run(t, []string{"ANSIBLE_PIPELINING=true", "ANSIBLE_REMOTE_TEMP=" + t.TempDir()}, "ansible-playbook",
			"--inventory=ansible/inventory.example.yml", "--limit=one", "--diff", "--extra-vars="+string(variables), "ansible/install.yml")
	}
	if output := play(); strings.Contains(output, "odd") || strings.Contains(output, "p%40ss") {
		t.Errorf("the play shows a secret:\n%s", output)
	}
	verifyUnits(t, root)
	var processes []process
	for _, role := range roles {
		_, err := os.Lstat(filepath.Join(root, "etc/systemd/system/multi-user.target.wants/varve-"+role+".service"))
		must(t, err)
		p := unitProcess(t, root, role)
		if p.env["VARVE_TOKEN"] != token || p.env["VARVE_API"] != "http://192.0.2.1:7480,http://192.0.2.2:7480" ||
			strings.Contains(p.env["VARVE_CATALOG"], ":p%40ss%2Fword@") != (role == "controller" || role == "worker") {
			t.Errorf("the %s gets %q", role, p.env)
		}
		processes = append(processes, p)
	}
	requireAccepted(t, processes)
	if output := play(); !strings.Contains(output, "changed=0") {
		t.Errorf("a second play changes something:\n%s", output)
	}
}
