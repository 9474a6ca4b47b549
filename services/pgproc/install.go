// Package pgproc finds PostgreSQL's programs and runs them, also when root starts Varve.
package pgproc

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres"
)

// Install is one version of PostgreSQL on this machine.
type Install struct {
	Version schemas.PGVersion
	Bin     string
}

// Program returns the path of one of its programs.
func (i Install) Program(name string) string { return filepath.Join(i.Bin, name) }

// Find looks for a version in dirs, and then where packages put it and on PATH. One of
// dirs that holds no server at all is a mistake, and ends the search with dirs.
func Find(dirs []string, version schemas.PGVersion) (Install, error) {
	var empty string
	for _, dir := range dirs {
		switch install := serverIn(dir); install.Version {
		case 0:
			empty = dir
		case version:
			return install, nil
		}
	}
	if empty != "" {
		return Install{}, schemas.Errorf(schemas.CodeInvalid,
			"there is no PostgreSQL in %s: give --pg-bin a folder that holds postgres and initdb, or install version %d (apt-get install postgresql-%[2]d)",
			empty, version)
	}
	for _, dir := range usualDirs(version) {
		if install := serverIn(dir); install.Version != 0 && install.Version == version {
			return install, nil
		}
	}
	return Install{}, schemas.Errorf(schemas.CodeInvalid,
		"PostgreSQL %d is not installed in %s, or on PATH: install it (apt-get install postgresql-%[1]d), or name its bin folder with --pg-bin",
		version, strings.Join(slices.Concat(dirs, packageDirs(version)), ", "))
}

// FindAny is Find for the oldest version that is installed, of those that Varve runs.
func FindAny(dirs []string) (Install, error) {
	for _, version := range postgres.Versions() {
		if install, err := Find(dirs, version); err == nil {
			return install, nil
		}
	}
	return Find(dirs, postgres.DefaultVersion)
}

// FindClient returns the path of a program such as psql, for a server of the given
// version. A client knows its own version and older ones, so the oldest that is new
// enough is taken, and failing that the newest.
func FindClient(dirs []string, server schemas.PGVersion, name string) (string, error) {
	dirs = slices.Clone(dirs)
	for _, version := range postgres.Versions() {
		dirs = append(dirs, installDirs(version)...)
	}
	best, bestVersion := "", schemas.PGVersion(0)
	for _, dir := range append(dirs, pathDirs(name)...) {
		program := filepath.Join(dir, name)
		version := versionOf(program)
		if bestVersion < server && version > bestVersion || server <= version && version < bestVersion {
			best, bestVersion = program, version
		}
		if bestVersion == server {
			break
		}
	}
	if best == "" {
		return "", schemas.Errorf(schemas.CodeInvalid, "%s is not installed: install it (apt-get install postgresql-client-%d), or put it on PATH", name, server)
	}
	return filepath.Abs(best)
}

// serverIn returns an Install of version 0 if dir holds no server.
func serverIn(dir string) Install {
	bin, err := filepath.Abs(dir)
	if err == nil {
		_, err = os.Stat(filepath.Join(bin, "initdb"))
	}
	if err != nil {
		return Install{}
	}
	return Install{Version: versionOf(filepath.Join(bin, "postgres")), Bin: bin}
}

var majorVersion = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

// versionOf returns 0 for a program that is missing, or is not PostgreSQL's.
func versionOf(program string) schemas.PGVersion {
	banner, err := exec.Command(program, "--version").Output()
	match := majorVersion.FindSubmatch(banner)
	if err != nil || match == nil {
		return 0
	}
	version, _ := strconv.Atoi(string(match[1])) // Only a number that is out of range fails.
	return schemas.PGVersion(version)
}

// VersionIn returns the major version that made a data directory.
func VersionIn(dataDir string) (schemas.PGVersion, error) {
	path := filepath.Join(dataDir, "PG_VERSION")
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	var version schemas.PGVersion
	if _, err := fmt.Sscanf(string(text), "%d", &version); err != nil {
		return 0, schemas.Errorf(schemas.CodeInvalid, "%s names no version of PostgreSQL: restore that file", path)
	}
	return version, nil
}
