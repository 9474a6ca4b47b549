package pgdata

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// asBackup returns a fresh cluster as a backup, with more files.
func asBackup(t *testing.T, backup schemas.Backup, more map[string][]byte) []byte {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	add := func(name string, content []byte) {
		check(t, w.WriteHeader(&tar.Header{Name: name, Size: int64(len(content))}))
		_, err := w.Write(content)
		check(t, err)
	}
	marker, err := json.Marshal(backup)
	check(t, err)
	add(schemas.BackupEntry, marker)
	for name, content := range more {
		add(name, content)
	}
	check(t, w.Flush())
	return append(archive.Bytes(), freshCluster(t)...)
}

func TestBackupTakesFilesThatItSawHalfWay(t *testing.T) {
	start := fresh(t).origin.Start
	pages := func(n int) []byte { return bytes.Repeat([]byte{7}, n*schemas.PageSize) }
	tl := imported(t, asBackup(t, schemas.Backup{Start: start, End: start + 800}, map[string][]byte{
		"base/5/90001":         append(pages(2), "half a page"...),
		"base/5/90002":         pages(300), // It grew past 1 GiB after it had been read.
		"base/5/90002.1":       pages(3),
		"base/5/90003.1":       pages(3), // Its first file had been dropped.
		"pg_xact/0001":         append(pages(1), 1),
		"pg_twophase/00000400": {1, 2, 3},
	}), whole)

	for relation, want := range map[schemas.OID]int{90001: 2, 90002: 300, 90003: 0} {
		rel := schemas.RelTag{Tablespace: defaultTablespace, Database: 5, Relation: relation}
		if want > 0 {
			got, err := ReadPages(t.Context(), tl.store, nil, rel, 0, want, start)
			if check(t, err); !bytes.Equal(got, pages(want)) {
				t.Errorf("relation %d has other pages", relation)
			}
		}
		if _, err := ReadPages(t.Context(), tl.store, nil, rel, schemas.BlockNumber(want), 1, start); schemas.CodeOf(err) != schemas.CodeNotFound {
			t.Errorf("relation %d goes on after %d pages: %v", relation, want, err)
		}
	}
	if err := WriteSnapshot(t.Context(), io.Discard, tl.store, start+792, start); err == nil || !strings.Contains(err.Error(), "not consistent") {
		t.Errorf("a snapshot before the backup's end gives %v", err)
	}
	check(t, WriteSnapshot(t.Context(), io.Discard, tl.store, start+800, start))
}

func TestCopyOfADatabaseDuringABackupIsRefused(t *testing.T) {
	start := fresh(t).origin.Start
	for name, c := range map[string]struct {
		from    uint32
		end     schemas.LSN
		refused bool
	}{"during": {5, 800, true}, "of template0": {template0, 800, false}, "after": {5, 8, false}} {
		tl := imported(t, asBackup(t, schemas.Backup{Start: start, End: start + c.end}, nil), whole)
		err := tl.tryFeed(tl.script().add(wal.RmgrDatabase, databaseCopyFiles, 90000, defaultTablespace, c.from, defaultTablespace).log)
		if (err != nil) != c.refused || c.refused && !strings.Contains(err.Error(), "during the base backup") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
