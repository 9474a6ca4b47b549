package unpack

import (
	"archive/tar"
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

const tarBlock = 512

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// archive returns an export with one file besides pg_control, and no trailer.
func archive(t *testing.T, name string) []byte {
	var stream bytes.Buffer
	w := tar.NewWriter(&stream)
	must(t, w.WriteHeader(&tar.Header{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": `{"lsn": "0/28"}`}}))
	must(t, w.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: "global/"}))
	for _, name := range []string{name, schemas.ExportLastEntry} {
		must(t, w.WriteHeader(&tar.Header{Name: name, Size: tarBlock}))
		_, err := w.Write(make([]byte, tarBlock))
		must(t, err)
	}
	return stream.Bytes()
}

// fill unpacks into PARENT/dir, and returns all that PARENT then holds.
func fill(t *testing.T, exists bool, stream []byte) (names []string, failure error) {
	parent := t.TempDir()
	dir := filepath.Join(parent, "dir")
	if exists {
		must(t, os.Mkdir(dir, 0o755))
	}
	target, err := Choose(dir, "")
	must(t, err)
	_, failure = target.Fill(t.Context(), bytes.NewReader(stream), func(int64, int64) {})
	must(t, fs.WalkDir(os.DirFS(parent), ".", func(name string, _ fs.DirEntry, err error) error {
		if name != "." && (name != "dir" || !exists) {
			names = append(names, name)
		}
		return err
	}))
	return names, failure
}

func TestExportIsWholeOrAbsent(t *testing.T) {
	whole := archive(t, "PG_VERSION")
	for _, exists := range []bool{false, true} {
		for end := 0; end < len(whole); end += tarBlock / 2 {
			if names, err := fill(t, exists, whole[:end]); err == nil || len(names) > 0 {
				t.Fatalf("the first %d bytes gave %v, and left %v", end, err, names)
			}
		}
		names, err := fill(t, exists, whole)
		if err != nil || !slices.Equal(names[max(0, len(names)-3):], []string{"dir/PG_VERSION", "dir/global", "dir/global/pg_control"}) || len(names) > 4 {
			t.Fatalf("got %v, %v", names, err)
		}
	}
}

func TestEntryOutsideTheFolderIsRefused(t *testing.T) {
	if names, err := fill(t, false, archive(t, "../outside")); err == nil || len(names) > 0 {
		t.Fatalf("got %v, %v", names, err)
	}
}
