package follow

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/postgres/control"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	// The bounds on what is kept of one file that passes, and of all.
	maxKeptFile  = 8 << 20
	maxKeptTotal = 64 << 20
	copyBytes    = 256 << 10
)

// storedFolders are those that the pageservers keep anything of. Keys, logs and the
// source's configuration go no further than this agent.
var storedFolders = []string{"base", "global", "pg_tblspc", "pg_xact", "pg_multixact", "pg_commit_ts", "pg_twophase", "pg_logical"}

// relay joins the archives of a data directory into one, and studies the files as they pass.
type relay struct {
	env     *Environment
	version schemas.PGVersion
	out     *tar.Writer
	passed  func(bytes int64)
	buffer  []byte

	backup     schemas.Backup
	shared     sharedFiles
	kept       int64
	inShared   bool   // Whether the last entry was in global.
	conf, auto []byte // The source's two files, if they are in its data directory.
	shown      []byte // What it says itself.
}

func (e *Environment) newRelay(out io.Writer, version schemas.PGVersion, passed func(int64)) *relay {
	return &relay{env: e, version: version, out: tar.NewWriter(out), passed: passed, buffer: make([]byte, copyBytes), shared: sharedFiles{}}
}

// addArchive passes on a tar whose names start in the given folder.
func (r *relay) addArchive(ctx context.Context, folder string, archive io.Reader) error {
	for entries := tar.NewReader(archive); ; {
		header, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = r.addEntry(ctx, path.Join(folder, header.Name), header, entries)
		}
		if err != nil {
			return err
		}
	}
}

func (r *relay) addEntry(ctx context.Context, name string, header *tar.Header, content io.Reader) (err error) {
	top, _, _ := strings.Cut(name, "/")
	if r.inShared && top != "global" { // Sooner than at the end, which may be hours away.
		if _, err := r.env.checkLocales(ctx, r.shared.databases(r.version), r.version); err != nil {
			return err
		}
	}
	switch r.inShared = top == "global"; {
	case name == schemas.BackupEntry:
		var backup schemas.Backup
		if err := json.NewDecoder(io.LimitReader(content, maxKeptFile)).Decode(&backup); err != nil {
			return schemas.Errorf(schemas.CodeInvalid, "%s is malformed: %w", name, err)
		}
		return r.addBackup(backup)
	case name == "postgresql.conf":
		r.conf, err = io.ReadAll(io.LimitReader(content, maxKeptFile))
	case name == "postgresql.auto.conf":
		r.auto, err = io.ReadAll(io.LimitReader(content, maxKeptFile))
	case !slices.Contains(storedFolders, top):
		r.passed(header.Size)
	case path.Dir(name) == "pg_tblspc": // A link to a path that no branch may share.
		err = r.out.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: name})
	default:
		err = r.pass(name, header, content)
	}
	return err
}

func (r *relay) pass(name string, header *tar.Header, content io.Reader) error {
	if err := r.out.WriteHeader(&tar.Header{Typeflag: header.Typeflag, Name: name, Size: header.Size, Linkname: header.Linkname}); err != nil {
		return err
	}
	if base := path.Base(name); r.inShared && (header.Size <= schemas.PageSize || header.Size <= maxKeptFile && r.kept < maxKeptTotal) {
		data, err := io.ReadAll(content)
		if err != nil {
			return err
		}
		r.shared[base], r.kept, content = data, r.kept+header.Size, bytes.NewReader(data)
	}
	_, err := io.CopyBuffer(counter{r.out, r.passed}, content, r.buffer)
	return err
}

type counter struct {
	io.Writer
	passed func(int64)
}

func (c counter) Write(data []byte) (int, error) {
	c.passed(int64(len(data)))
	return c.Writer.Write(data)
}

func (r *relay) addBackup(backup schemas.Backup) error {
	r.backup = backup
	encoded, err := json.Marshal(backup)
	if err != nil {
		return err
	}
	return r.addFile(schemas.BackupEntry, encoded)
}

func (r *relay) addFile(name string, content []byte) error {
	if err := r.out.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: name, Size: int64(len(content))}); err != nil {
		return err
	}
	_, err := r.out.Write(content)
	return err
}

// finish ends the tar, unless no branch could run. asked is the database that the user named.
func (r *relay) finish(ctx context.Context, asked string) (copied client.Copied, err error) {
	cluster, err := control.Parse(r.shared["pg_control"])
	if err != nil {
		return copied, err
	}
	if cluster.Version() != r.version {
		return copied, schemas.Errorf(schemas.CodeInvalid, "the files are of PostgreSQL %d, and not of %d as before: import again", cluster.Version(), r.version)
	}
	databases := r.shared.databases(r.version)
	collations, err := r.env.checkLocales(ctx, databases, r.version)
	if err != nil {
		return copied, err
	}
	settings, warnings := r.env.branchSettings(ctx, bytes.Join([][]byte{r.conf, r.auto, r.shown}, []byte("\n")), cluster)
	if err := r.addFile(schemas.SettingsEntry, settings); err != nil {
		return copied, err
	}
	copied = client.Copied{
		Origin: cluster.Origin(cluster.CheckpointEnd()), Consistent: cluster.CheckpointEnd(), Database: chooseDatabase(databases, asked),
		Warnings: slices.Concat(bounded(collations), r.shared.warnings(), warnings),
	}
	if r.backup != (schemas.Backup{}) {
		copied.Origin.Start, copied.Consistent = wal.EndBefore(r.backup.Start, cluster.WALSegmentSize), r.backup.End
	}
	return copied, r.out.Close()
}
