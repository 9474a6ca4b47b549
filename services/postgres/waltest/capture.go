// Package waltest records what a real PostgreSQL logs and stores for a SQL workload, so
// that tests can replay the one and compare it with the other.
package waltest

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	segmentSize = 16 << 20

	controlSystemAt     = 0
	controlCheckpointAt = 32
	controlChecksumsAt  = 252
)

// Options says how to run a workload.
type Options struct {
	Checksums bool     // Whether pages have data checksums.
	Settings  []string // Each is name=value.
}

// Capture is one run of a server, from a clean stop to the next. It is all in memory,
// so it outlives the test that made it.
type Capture struct {
	Origin        schemas.LogOrigin
	WAL           []byte       // From Origin.Start to the end of the last checkpoint.
	Before, After fstest.MapFS // The data directory, less the files in pg_wal.
}

// Run starts a new cluster, runs the scripts in order, and stops it. See Exec.
func Run(t testing.TB, options Options, scripts ...string) *Capture {
	t.Helper()
	settings := []string{"autovacuum=off", "wal_keep_size=4GB", "max_wal_size=4GB", "wal_init_zero=off", "max_prepared_transactions=4", "jit=off"}
	server := pgtest.Init(t, append(settings, options.Settings...)...)
	SetChecksums(t, server, options.Checksums)
	c := &Capture{Before: readFiles(t, server.DataDir)}
	control := c.Before["global/pg_control"].Data
	c.Origin = schemas.LogOrigin{
		Start:       endOfLog(t, server, control),
		SystemID:    binary.LittleEndian.Uint64(control[controlSystemAt:]),
		SegmentSize: segmentSize,
		PGVersion:   server.Install.Version,
	}
	server.Start(t)
	for _, script := range scripts {
		Exec(t, server.URL, script)
	}
	server.Stop(t)
	c.After = readFiles(t, server.DataDir)
	c.WAL = readLog(t, server, c.Origin.Start, endOfLog(t, server, c.After["global/pg_control"].Data))
	return c
}

// SetChecksums turns the data checksums of a stopped server on or off. What initdb chose
// depends on the version.
func SetChecksums(t testing.TB, server *pgtest.Server, on bool) {
	t.Helper()
	data, err := os.ReadFile(server.Home.Path("data", "global", "pg_control"))
	must(t, err)
	if was := binary.LittleEndian.Uint32(data[controlChecksumsAt:]) != 0; was == on {
		return
	}
	action := map[bool]string{true: "--enable", false: "--disable"}[on]
	cmd := server.Home.Command(server.Install.Program("pg_checksums"), action, "--no-sync", server.Home.Inside("data"))
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("pg_checksums: %v\n%s", err, output)
	}
}

// Records yields the records in order. Each is valid until the next.
func (c *Capture) Records(t testing.TB) iter.Seq[*wal.Record] {
	return func(yield func(*wal.Record) bool) {
		decoder := wal.NewDecoder(c.Origin, c.Origin.Start)
		decoder.Feed(c.WAL)
		for {
			rec, err := decoder.Next()
			must(t, err)
			if rec == nil || !yield(rec) {
				return
			}
		}
	}
}

// Page returns a page from Before or After, or nil if it is not there. It looks in the
// two built-in tablespaces, and in a relation's first 1 GiB.
func Page(files fstest.MapFS, rel schemas.RelTag, block schemas.BlockNumber) []byte {
	folder := "global"
	if rel.Database != 0 {
		folder = fmt.Sprintf("base/%d", rel.Database)
	}
	file := files[fmt.Sprintf("%s/%d%s", folder, rel.Relation, [...]string{"", "_fsm", "_vm", "_init"}[rel.Fork])]
	at := int(block) * schemas.PageSize
	if file == nil || at >= len(file.Data) {
		return nil
	}
	return file.Data[at : at+schemas.PageSize]
}

// endOfLog returns the end of the checkpoint with which the server stopped.
func endOfLog(t testing.TB, server *pgtest.Server, control []byte) schemas.LSN {
	const longerThanCheckpoint = 256
	start := schemas.LSN(binary.LittleEndian.Uint64(control[controlCheckpointAt:]))
	scanner := wal.NewScanner(start, segmentSize)
	for at := start; scanner.Boundary() == start && at < start+longerThanCheckpoint; at += 8 {
		must(t, scanner.Feed(readLog(t, server, at, at+8)))
	}
	return scanner.Boundary()
}

func readLog(t testing.TB, server *pgtest.Server, from, to schemas.LSN) []byte {
	log := make([]byte, to-from)
	for at := from; at < to; {
		end := min(to, at-at%segmentSize+segmentSize)
		file, err := os.Open(server.Home.Path("data", "pg_wal", wal.SegmentName(at, segmentSize)))
		must(t, err)
		_, err = file.ReadAt(log[at-from:end-from], int64(at%segmentSize))
		must(t, err)
		must(t, file.Close())
		at = end
	}
	return log
}

func readFiles(t testing.TB, dir string) fstest.MapFS {
	root, files := os.DirFS(dir), fstest.MapFS{}
	must(t, fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || path == ".":
		case entry.IsDir():
			files[path] = &fstest.MapFile{Mode: fs.ModeDir | 0o700}
		case !strings.HasPrefix(path, "pg_wal/"):
			files[path] = &fstest.MapFile{Mode: 0o600}
			files[path].Data, err = fs.ReadFile(root, path)
		}
		return err
	}))
	return files
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
