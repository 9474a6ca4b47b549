// Package pgproc finds PostgreSQL's programs and runs them, also when root starts Varve.
package pgproc

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

// Install is one version of PostgreSQL on this machine.
type Install struct {
	Version schemas.PGVersion
	Bin     string
}

// Program returns the path of one of its programs.
func (i Install) Program(name string) string { return filepath.Join(i.Bin, name) }

// Find looks for a version in dirs or, if there are none, where packages put it and on PATH.
func Find(dirs []string, version schemas.PGVersion) (Install, error) {
	if len(dirs) == 0 {
		dirs = usualDirs(version)
	}
	for _, dir := range dirs {
		bin, err := filepath.Abs(dir)
		if err != nil {
			return Install{}, err
		}
		if install := (Install{Version: version, Bin: bin}); install.usable() {
			return install, nil
		}
	}
	return Install{}, schemas.Errorf(schemas.CodeInvalid,
		"PostgreSQL %d is not installed in %s: install it (apt-get install postgresql-%[1]d), or name its bin folder with --pg-bin",
		version, strings.Join(dirs, ", "))
}

func usualDirs(version schemas.PGVersion) []string {
	dirs := []string{fmt.Sprintf("/usr/lib/postgresql/%d/bin", version), fmt.Sprintf("/usr/pgsql-%d/bin", version)}
	if path, err := exec.LookPath("postgres"); err == nil {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			dirs = append(dirs, filepath.Dir(resolved))
		}
	}
	return dirs
}

var majorVersion = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

func (i Install) usable() bool {
	if _, err := os.Stat(i.Program("initdb")); err != nil {
		return false
	}
	banner, err := exec.Command(i.Program("postgres"), "--version").Output()
	match := majorVersion.FindSubmatch(banner)
	return err == nil && match != nil && string(match[1]) == strconv.Itoa(int(i.Version))
}
