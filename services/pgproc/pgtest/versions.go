package pgtest

import (
	"fmt"
	"regexp"
	"strconv"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres"
)

// On runs test once for each version, as a subtest with a name such as pg17. The servers
// that it and its own subtests make are of that version.
func On(t *testing.T, versions []schemas.PGVersion, test func(t *testing.T)) {
	t.Helper()
	for _, version := range versions {
		t.Run(fmt.Sprintf("pg%d", version), test)
	}
}

// OnLater is On for all versions but the default, which is the one that other tests use.
func OnLater(t *testing.T, test func(t *testing.T)) {
	t.Helper()
	On(t, postgres.Versions()[1:], test)
}

var versionInName = regexp.MustCompile(`/pg(\d\d)\b`)

// Version returns the version that On gave a test, or else the default.
func Version(t testing.TB) schemas.PGVersion {
	match := versionInName.FindStringSubmatch(t.Name())
	if match == nil {
		return postgres.DefaultVersion
	}
	version, err := strconv.Atoi(match[1])
	must(t, err)
	return schemas.PGVersion(version)
}

// Install returns the programs of the test's version.
func Install(t testing.TB) pgproc.Install {
	t.Helper()
	install, err := pgproc.Find(nil, Version(t))
	if err != nil {
		t.Fatalf("%v; `make scenarios` installs every version", err)
	}
	return install
}
