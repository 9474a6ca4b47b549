// Package pack reads a data directory for an import: one that was stopped cleanly, or a
// plain pg_basebackup. It changes nothing there.
package pack

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres"
	"github.com/pgvarve/varve/services/postgres/control"
)

const controlPath = "global/pg_control"

// sent lists what an import uses. With the shared catalogs first, a missing locale is
// refused before the rest moves.
var (
	sent     = slices.Concat([]string{"global", "pg_xact", "pg_multixact", "pg_commit_ts", "pg_twophase"}, optional, []string{"base", "pg_tblspc"})
	optional = []string{"postgresql.conf", "postgresql.auto.conf", "pg_logical/replorigin_checkpoint"}
)

// Dir is a data directory that can be imported.
type Dir struct {
	Version schemas.PGVersion

	path    string
	image   []byte // Of pg_control.
	cluster control.File
	backup  schemas.Backup // Zero if the server was stopped.
	log     log
}

func refuse(format string, args ...any) error {
	return schemas.Errorf(schemas.CodeInvalid, format, args...)
}

// Open checks a data directory.
func Open(dir string) (d *Dir, err error) {
	d = &Dir{path: dir}
	if d.Version, err = pgproc.VersionIn(dir); err != nil {
		return nil, explainMissing(dir, err)
	}
	if err := postgres.CheckVersion(d.Version); err != nil {
		return nil, err
	}
	if d.image, err = os.ReadFile(d.file(controlPath)); err != nil {
		return nil, refuse("%w: name a whole data directory that this user can read", err)
	}
	if d.cluster, err = control.Parse(d.image); err != nil {
		return nil, err
	}
	switch label, err := os.ReadFile(d.file("backup_label")); {
	case err == nil:
		if err := d.openBackup(label); err != nil {
			return nil, err
		}
	case !errors.Is(err, fs.ErrNotExist):
		return nil, refuse("%w: run the import as a user who can read it", err)
	case !d.cluster.CleanlyStopped():
		return nil, refuse("the server of %s is running, has crashed, or is a standby: import it by its URL, or stop it with pg_ctl stop (promote a standby first)", dir)
	}
	return d, d.walk(func(string, fs.FileInfo) error { return nil })
}

func explainMissing(dir string, err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return refuse("%w: run the import as a user who can read %s", err, dir)
	}
	if tars, _ := filepath.Glob(filepath.Join(dir, "base.tar*")); len(tars) > 0 {
		return refuse("%s is a backup in tar format: unpack it, with pg_wal.tar in pg_wal, or take one with --format=plain", dir)
	}
	if strings.ContainsAny(dir, "@=") { // A mistyped URL, which may hold a password.
		dir = "the source"
	}
	return refuse("%s is neither a URL nor a data directory: write postgres://USER@HOST, or name the folder that holds PG_VERSION", dir)
}

func (d *Dir) file(name string) string { return filepath.Join(d.path, filepath.FromSlash(name)) }

// IsBackup reports whether the files need the WAL that WriteWAL gives.
func (d *Dir) IsBackup() bool { return d.backup != schemas.Backup{} }

func (d *Dir) walk(visit func(name string, info fs.FileInfo) error) error {
	for _, name := range sent {
		if _, err := os.Lstat(d.file(name)); errors.Is(err, fs.ErrNotExist) && slices.Contains(optional, name) {
			continue
		}
		if err := d.descend(name, visit); err != nil {
			return err
		}
	}
	return nil
}

// maxDepth is that of a file in a tablespace. It ends a loop of links.
const maxDepth = 4

// descend follows links, as those of tablespaces.
func (d *Dir) descend(name string, visit func(string, fs.FileInfo) error) error {
	info, err := os.Stat(d.file(name))
	if err != nil {
		return refuse("%w: make the whole data directory, with its tablespaces, readable to this user", err)
	}
	if err := visit(name, info); err != nil || !info.IsDir() || strings.Count(name, "/") == maxDepth {
		return err
	}
	entries, err := os.ReadDir(d.file(name))
	if err != nil {
		return refuse("%w: run the import as a user who can read it", err)
	}
	release := fmt.Sprintf("PG_%d_%d", d.Version, d.cluster.CatalogVersion)
	for _, entry := range entries {
		// A tablespace's folder may serve a cluster of another version too.
		if path.Dir(name) == "pg_tblspc" && entry.Name() != release || strings.HasPrefix(entry.Name(), "pgsql_tmp") {
			continue
		}
		if err := d.descend(name+"/"+entry.Name(), visit); err != nil {
			return err
		}
	}
	return nil
}

// WriteFiles writes the tar. After an error it has no end, and must be thrown away.
func (d *Dir) WriteFiles(w io.Writer) error {
	out := tar.NewWriter(w)
	if d.IsBackup() {
		encoded, err := json.Marshal(d.backup)
		if err = errors.Join(err, add(out, schemas.BackupEntry, int64(len(encoded)), bytes.NewReader(encoded))); err != nil {
			return err
		}
	}
	if err := add(out, controlPath, int64(len(d.image)), bytes.NewReader(d.image)); err != nil {
		return err
	}
	err := d.walk(func(name string, info fs.FileInfo) error {
		switch {
		case info.IsDir():
			return out.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: name})
		case name == controlPath || !info.Mode().IsRegular():
			return nil
		}
		file, err := os.Open(d.file(name))
		if err != nil {
			return refuse("%w: run the import as a user who can read it", err)
		}
		defer file.Close()
		return add(out, name, info.Size(), file)
	})
	if now, _ := os.ReadFile(d.file(controlPath)); !bytes.Equal(now, d.image) { // An unreadable one differs too.
		return refuse("a server was started in %s during the import: stop it, and import again", d.path)
	}
	if err != nil {
		return err
	}
	return out.Close()
}

func add(out *tar.Writer, name string, size int64, content io.Reader) error {
	if err := out.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: name, Size: size}); err != nil {
		return err
	}
	_, err := io.CopyN(out, content, size)
	return err
}
