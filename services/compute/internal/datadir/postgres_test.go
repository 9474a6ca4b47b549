package datadir

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

var relationPath = regexp.MustCompile(`^(base|global|pg_tblspc)/(.*/)?\d+(_fsm|_vm|_init)?$`)

// stoppedCluster stands in for a pageserver. Its snapshot also holds the WAL and
// pg_control, which a caller would write.
type stoppedCluster struct {
	folder    string
	relations []schemas.RelationFile // A tag's Relation is its index here.
	entries   map[string][]byte
}

func readCluster(t *testing.T, folder string) *stoppedCluster {
	c := &stoppedCluster{folder: folder, entries: map[string][]byte{}}
	must(t, fs.WalkDir(os.DirFS(folder), ".", func(name string, _ fs.DirEntry, err error) error {
		must(t, err)
		info, err := os.Stat(filepath.Join(folder, name))
		must(t, err)
		switch {
		case info.IsDir():
			c.entries[name+"/"] = nil
		case relationPath.MatchString(name):
			tag := schemas.RelTag{Relation: schemas.OID(len(c.relations))}
			c.relations = append(c.relations, schemas.RelationFile{Tag: tag, Path: name, Blocks: schemas.BlockNumber(info.Size() / page)})
		default:
			c.entries[name], err = os.ReadFile(filepath.Join(folder, name))
		}
		return err
	}))
	return c
}

func (c *stoppedCluster) fetch(_ context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
	file, err := os.Open(filepath.Join(c.folder, c.relations[rel.Relation].Path))
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.ReadAt(dst, int64(first)*page)
	return err
}

func (c *stoppedCluster) start(t *testing.T, mode schemas.DataDirMode, settings ...string) *pgtest.Server {
	server := pgtest.Empty(t, settings...)
	openDir(t, Config{Home: server.Home, Snapshot: archive(c.relations, c.entries), Fetch: c.fetch, Mode: mode})
	server.Start(t)
	return server
}

// run runs each statement in a new session, and returns the last one's first value.
func run(t *testing.T, url string, statements ...string) (value string) {
	t.Helper()
	for _, statement := range statements {
		conn, err := pgconn.Connect(t.Context(), url)
		must(t, err)
		results, err := conn.Exec(t.Context(), statement).ReadAll()
		must(t, conn.Close(t.Context()))
		if err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
		if rows := results[len(results)-1].Rows; len(rows) > 0 {
			value = string(rows[0][0])
		}
	}
	return value
}

func expect(t *testing.T, url, query, want string) {
	t.Helper()
	if got := run(t, url, query); got != want {
		t.Fatalf("%s: got %s, want %s", query, got, want)
	}
}

func TestStockPostgreSQLRunsOnIt(t *testing.T) {
	source := pgtest.Start(t, "allow_in_place_tablespaces=on")
	run(t, source.URL,
		`CREATE TABLESPACE space LOCATION ''`,
		`CREATE EXTENSION amcheck;
		 CREATE TABLE big (id int PRIMARY KEY, n int, pad text);
		 INSERT INTO big SELECT i, 1, repeat('x', 200) FROM generate_series(1, 20000) i;
		 CREATE TABLE far TABLESPACE space AS SELECT generate_series(1, 5000) id;
		 CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY)`)
	source.Stop(t)
	cluster := readCluster(t, source.DataDir)

	inEveryMode(t, func(t *testing.T, mode schemas.DataDirMode) {
		// With so few buffers, pages go out to the files and come back all the time.
		server := cluster.start(t, mode, "shared_buffers=512kB", "work_mem=64kB")
		url := server.URL
		run(t, url, `CREATE DATABASE copied TEMPLATE postgres STRATEGY file_copy`,
			`UPDATE big SET n = 2 WHERE id <= 1000; DELETE FROM big WHERE id > 10000`, `VACUUM big`,
			`INSERT INTO big SELECT i, 3 FROM generate_series(10001, 15000) i; INSERT INTO scratch VALUES (1)`,
			`VACUUM FULL pg_class, pg_database`, `ALTER TABLE far SET TABLESPACE pg_default`)
		expect(t, strings.Replace(url, "/postgres?", "/copied?", 1), `SELECT sum(n) + (SELECT count(*) FROM far) FROM big`, "25000")
		run(t, url, `DROP DATABASE copied`, `DROP TABLESPACE space`)
		expect(t, url, `BEGIN; DECLARE c CURSOR FOR SELECT * FROM big ORDER BY pad, n; FETCH c;
			SELECT count(*) > 0 FROM pg_ls_tmpdir()`, "t")

		server.Stop(t)
		server.Start(t)
		run(t, url, `SELECT bt_index_parent_check('big_pkey', true)`)
		expect(t, url, `SELECT count(*) FROM verify_heapam('big')`, "0")
		expect(t, url, `SELECT sum(n) + (SELECT count(*) FROM far) FROM big`, "31000")
		server.Stop(t)
		if log := server.Log(); strings.Contains(log, "could not") {
			t.Fatal(log)
		}
	})
}
