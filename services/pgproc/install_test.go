package pgproc_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// pretend returns a folder of programs that only tell their version.
func pretend(t *testing.T, version schemas.PGVersion, programs ...string) string {
	dir := t.TempDir()
	for _, name := range programs {
		script := fmt.Sprintf("#!/bin/sh\necho '%s (PostgreSQL) %d.1'\n", name, version)
		if err := os.WriteFile(filepath.Join(dir, name), []byte(script), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestServerIsFoundAndRunsUnderAnyUserID(t *testing.T) {
	home, err := pgproc.OpenHome(t.TempDir(), 7)
	if err != nil {
		t.Fatal(err)
	}
	defer home.Close()
	out, err := home.Command(pgtest.Install(t).Program("postgres"), "--version").CombinedOutput()
	if err != nil || !strings.Contains(string(out), fmt.Sprintf(") %d.", pgtest.Version(t))) {
		t.Fatalf("%v: %s", err, out)
	}
}

func TestScenarioLaterVersionsAreFoundAndRunUnderAnyUserID(t *testing.T) {
	pgtest.OnLater(t, TestServerIsFoundAndRunsUnderAnyUserID)
}

func TestNamedFolderComesFirstAndHidesNoOtherVersion(t *testing.T) {
	dirs := []string{pretend(t, 17, "postgres", "initdb")}
	if install, err := pgproc.Find(dirs, 17); err != nil || install.Bin != dirs[0] {
		t.Errorf("17 is in %s: %v", install.Bin, err)
	}
	if install, err := pgproc.FindAny(dirs); err != nil || install != pgtest.Install(t) {
		t.Errorf("the oldest is %+v: %v", install, err)
	}
}

func TestEachServerOnPathIsFound(t *testing.T) {
	const future = 99
	dir := pretend(t, future, "postgres", "initdb")
	if _, err := pgproc.Find(nil, future); schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), "postgresql-99") {
		t.Fatalf("got %v", err)
	}
	links := t.TempDir()
	if err := os.Symlink(filepath.Join(dir, "postgres"), filepath.Join(links, "postgres")); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", pretend(t, future-1, "postgres", "initdb")+":"+links)
	if install, err := pgproc.Find(nil, future); err != nil || install.Bin != dir {
		t.Fatalf("it is in %s: %v", install.Bin, err)
	}
}

func TestClientIsTheOldestThatIsNewEnoughOrElseTheNewest(t *testing.T) {
	const name = "pg_pretend"
	dirs := map[schemas.PGVersion]string{15: pretend(t, 15, name), 17: pretend(t, 17, name), 18: pretend(t, 18, name)}
	t.Setenv("PATH", dirs[15]+":"+dirs[18]+":"+dirs[17])
	for server, want := range map[schemas.PGVersion]schemas.PGVersion{15: 15, 16: 17, 17: 17, 18: 18, 19: 18} {
		if got, err := pgproc.FindClient(nil, server, name); err != nil || filepath.Dir(got) != dirs[want] {
			t.Errorf("for %d got %s (%v), want version %d", server, got, err, want)
		}
	}
	if _, err := pgproc.FindClient(nil, 17, "pg_absent"); err == nil || !strings.Contains(err.Error(), "postgresql-client-17") {
		t.Errorf("got %v", err)
	}
}
