package pgproc_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestMissingPostgreSQLNamesTheFix(t *testing.T) {
	_, err := pgproc.Find([]string{t.TempDir()}, 15)
	if err == nil || !strings.Contains(err.Error(), "apt-get install postgresql-15") {
		t.Fatalf("got %v", err)
	}
}

func TestAnotherVersionIsNotTaken(t *testing.T) {
	install, err := pgproc.Find(nil, 15)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := pgproc.Find([]string{install.Bin}, 14); err == nil {
		t.Fatal("15 was taken for 14")
	}
}

func TestProgramsInheritNoSecretAndAreNeverRoot(t *testing.T) {
	t.Setenv("VARVE_TOKEN", "hunter2")
	home, err := pgproc.OpenHome(filepath.Join(t.TempDir(), "it's a $(home)"), 7)
	if err != nil {
		t.Fatal(err)
	}
	defer home.Close()
	out, err := home.Command("/bin/sh", "-c", `touch "$HOME/made" && id -u && env`).CombinedOutput()
	if err != nil || strings.HasPrefix(string(out), "0\n") || strings.Contains(string(out), "hunter2") {
		t.Fatalf("%v: %s", err, out)
	}
	if _, err := os.Stat(home.Path("made")); err != nil {
		t.Fatal(err)
	}
}

func TestStopOrphanEndsOnlyItsOwnServer(t *testing.T) {
	orphan, other := pgtest.Start(t), pgtest.Start(t)
	if err := pgproc.StopOrphan(orphan.DataDir); err != nil {
		t.Fatal(err)
	}
	if _, err := pgconn.Connect(t.Context(), orphan.URL); err == nil {
		t.Error("the orphan still answers")
	}
	conn, err := pgconn.Connect(t.Context(), other.URL)
	if err != nil {
		t.Fatal(err)
	}
	conn.Close(t.Context())
}
