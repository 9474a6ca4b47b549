package pgdata

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/control"
)

const testSegmentSize = 1 << 20

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// timeline is a store, and the log that has been fed to it.
type timeline struct {
	t       *testing.T
	store   *memStore
	share   kv.Share
	origin  schemas.LogOrigin // Of the import.
	archive []byte            // What was imported.
	log     []byte            // From origin.Start on.
	head    schemas.LSN
	ingest  *Ingest
	random  *rand.Rand
}

var freshTars = map[schemas.PGVersion][]byte{} // Tests run one at a time, and share one initdb.

func freshCluster(t *testing.T) []byte {
	version := pgtest.Version(t)
	if freshTars[version] == nil {
		s := pgtest.Init(t)
		runTool(t, s, "pg_resetwal", "--wal-segsize=1", s.Home.Inside("data"))
		freshTars[version] = tarOf(t, s.DataDir)
	}
	return freshTars[version]
}

func tarOf(t *testing.T, dir string) []byte { return tarOfFiles(t, os.DirFS(dir)) }

func tarOfFiles(t testing.TB, files fs.FS) []byte {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	check(t, w.AddFS(files))
	check(t, w.Close())
	return archive.Bytes()
}

func fresh(t *testing.T) *timeline { return imported(t, freshCluster(t), whole) }

func imported(t *testing.T, archive []byte, share kv.Share) *timeline {
	store, previous := newStore(), schemas.Key{}
	origin, err := Import(t.Context(), bytes.NewReader(archive), share, func(key schemas.Key, value []byte) error {
		if key == kv.RunBreak() {
			previous = schemas.Key{}
			return nil
		}
		if key.Compare(previous) <= 0 {
			t.Fatalf("key %s follows %s", key, previous)
		}
		previous = key
		return store.Put(key, kv.Version{Data: value})
	})
	check(t, err)
	return &timeline{t: t, store: store, share: share, origin: origin, archive: archive, head: origin.Start, random: rand.New(rand.NewPCG(1, 2))}
}

func (tl *timeline) end() schemas.LSN { return tl.origin.Start + schemas.LSN(len(tl.log)) }

// feed ingests in pieces of any size, and now and then with a new Ingest.
func (tl *timeline) feed(data []byte) {
	tl.t.Helper()
	for len(data) > 0 {
		n := min(len(data), 1+tl.random.IntN(40000))
		if tl.random.IntN(20) == 0 {
			tl.ingest = nil
		}
		check(tl.t, tl.tryFeed(data[:n]))
		data = data[n:]
	}
}

func (tl *timeline) tryFeed(data []byte) (err error) {
	tl.log = append(tl.log, data...)
	if tl.ingest == nil {
		tl.ingest, err = NewIngest(tl.t.Context(), tl.store, tl.share, tl.origin, tl.head)
		check(tl.t, err)
		data = tl.log[tl.head-tl.origin.Start:]
	}
	tl.head, err = tl.ingest.Feed(tl.t.Context(), data)
	return err
}

// branch rounds at down to a record's end, and returns that record's start too.
func (tl *timeline) branch(t *testing.T, at schemas.LSN) (*timeline, schemas.LSN) {
	start, end, err := RecordAt(t.Context(), tl.store, tl.head, at)
	check(t, err)
	child := *tl
	child.t, child.store, child.head, child.ingest = t, tl.store.branch(end), end, nil
	child.log = slices.Clip(tl.log[:end-tl.origin.Start])
	return &child, start
}

type snapshot struct {
	schemas.Snapshot
	folders []string
	files   map[string][]byte
}

func (tl *timeline) snapshot(lastRecord schemas.LSN) snapshot {
	var stream bytes.Buffer
	check(tl.t, WriteSnapshot(tl.t.Context(), &stream, tl.store, tl.head, lastRecord))
	s, entries := snapshot{files: map[string][]byte{}}, tar.NewReader(&stream)
	_, err := entries.Next()
	check(tl.t, err)
	check(tl.t, json.NewDecoder(entries).Decode(&s.Snapshot))
	for {
		header, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return s
		}
		check(tl.t, err)
		if header.Typeflag == tar.TypeDir {
			s.folders = append(s.folders, header.Name)
			continue
		}
		s.files[header.Name], err = io.ReadAll(entries)
		check(tl.t, err)
	}
}

func (tl *timeline) pages(file schemas.RelationFile) []byte {
	if file.Blocks == 0 {
		return nil
	}
	pages, err := ReadPages(tl.t.Context(), tl.store, nil, file.Tag, 0, int(file.Blocks), tl.head)
	check(tl.t, err)
	return pages
}

// writeOut makes the server's data directory from the store alone.
func (tl *timeline) writeOut(server *pgtest.Server, lastRecord schemas.LSN) {
	s := tl.snapshot(lastRecord)
	start, err := control.StartAt(s.Snapshot)
	check(tl.t, err)
	for _, folder := range append(append([]string{""}, s.folders...), "pg_wal", "pg_replslot/held") {
		check(tl.t, os.Mkdir(server.Home.Path("data", folder), 0o700))
	}
	s.files[controlPath] = start.Control
	s.files["pg_replslot/held/state"] = control.SlotState("held", start.Origin) // It keeps the WAL that sync reads.
	s.files["postgresql.conf"] = []byte("full_page_writes = off\n")             // Or images would hide redo.
	s.files["pg_ident.conf"] = nil
	s.files["pg_hba.conf"] = []byte("host all all 127.0.0.1/32 password\n")
	for _, segment := range start.Segments {
		s.files["pg_wal/"+segment.Name] = append(segment.Data, make([]byte, int(start.Origin.SegmentSize)-len(segment.Data))...)
	}
	for _, file := range s.Relations {
		s.files[file.Path] = tl.pages(file)
	}
	for name, data := range s.files {
		check(tl.t, os.WriteFile(server.Home.Path("data", name), data, 0o600))
	}
	check(tl.t, server.Home.Chown("data"))
}
