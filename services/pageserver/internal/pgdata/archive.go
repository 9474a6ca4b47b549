package pgdata

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// extent is where a file of the archive lies in the spool.
type extent struct{ offset, size int64 }

// archive is a tar of a data directory, sorted by what its files are. A tar comes in
// any order and keys must ascend, so the small files wait in one that has no name.
type archive struct {
	spool *os.File
	end   int64

	control     extent
	origins     extent
	tablespaces table
	databases   table
	forks       map[schemas.RelTag]map[uint32]extent // By the number of the 1 GiB file.
	relMaps     map[database]extent
	segments    [slruCount]map[uint32]extent
	prepared    map[uint32]extent
}

func badArchive(format string, args ...any) error {
	return schemas.Errorf(schemas.CodeInvalid, "cannot import the data directory: "+format, args...)
}

func newArchive() (*archive, error) {
	spool, err := os.CreateTemp("", "varve-import-")
	if err != nil {
		return nil, fmt.Errorf("cannot make a temporary file for the import; set TMPDIR to a writable folder: %w", err)
	}
	if err := os.Remove(spool.Name()); err != nil {
		return nil, errors.Join(err, spool.Close())
	}
	a := &archive{spool: spool, forks: map[schemas.RelTag]map[uint32]extent{}, relMaps: map[database]extent{}, prepared: map[uint32]extent{}}
	for s := range a.segments {
		a.segments[s] = map[uint32]extent{}
	}
	return a, nil
}

// readAll offers each entry to take, and spools the files that it leaves.
func (a *archive) readAll(ctx context.Context, stream io.Reader, take func(context.Context, *tar.Header, io.Reader) (bool, error)) error {
	for files := tar.NewReader(stream); ctx.Err() == nil; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		var taken bool
		if err == nil {
			taken, err = take(ctx, header, files)
		}
		if err == nil && !taken {
			err = a.add(header, files)
		}
		if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, tar.ErrHeader) {
			return badArchive("the tar is cut short or damaged (%w): send it again", err)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (a *archive) add(header *tar.Header, content io.Reader) error {
	name := path.Clean(header.Name)
	if header.Typeflag == tar.TypeDir {
		a.addFolder(name)
		return nil
	}
	at := extent{a.end, header.Size}
	if header.Typeflag != tar.TypeReg {
		if _, isDatabase := parseDatabasePath(name); isDatabase || tablespacePattern.MatchString(name) || a.addFile(name, at) {
			return badArchive("%s is a link or a special file: archive what it points to, as tar --dereference does", name)
		}
		return nil
	}
	if !a.addFile(name, at) {
		return nil // Configuration, WAL, caches and temporary files.
	}
	n, err := io.Copy(a.spool, content)
	a.end += n
	return err
}

func (a *archive) addFolder(name string) {
	if db, ok := parseDatabasePath(name); ok {
		a.addDatabase(db)
	} else if tablespacePattern.MatchString(name) {
		if oid, ok := parseNumber(path.Base(name), 10); ok {
			a.tablespaces = a.tablespaces.with(uint64(oid), 0)
		}
	}
}

func (a *archive) addDatabase(db database) {
	if _, found := a.databases.get(db.id()); !found {
		a.databases = a.databases.with(db.id(), 0)
	}
	if db.tablespace != defaultTablespace && db.tablespace != globalTablespace {
		a.tablespaces = a.tablespaces.with(uint64(db.tablespace), 0)
	}
}

// addFile notes where a file lies, and reports whether it is one to keep.
func (a *archive) addFile(name string, at extent) bool {
	folder, base := path.Dir(name), path.Base(name)
	switch name {
	case controlPath:
		a.control = at
		return true
	case originsPath:
		a.origins = at
		return true
	}
	if db, ok := parseDatabasePath(folder); ok {
		return a.addDatabaseFile(db, base, at)
	}
	if xid, ok := parseTwoPhaseName(base); ok && folder == twoPhaseFolder {
		a.prepared[xid] = at
		return true
	}
	number, isHex := parseNumber(base, 16)
	s := slices.Index(slruFolders[:], folder)
	if !isHex || s < 0 {
		return false
	}
	a.segments[s][number] = at
	return true
}

func (a *archive) addDatabaseFile(db database, name string, at extent) bool {
	a.addDatabase(db)
	if name == relMapFile {
		a.relMaps[db] = at
		a.databases = a.databases.with(db.id(), hasRelMap)
		return true
	}
	rel, file, ok := parseRelationName(db, name)
	if ok {
		if a.forks[rel] == nil {
			a.forks[rel] = map[uint32]extent{}
		}
		a.forks[rel][file] = at
	}
	return ok
}

// read returns a file that is not a relation's. None that PostgreSQL writes is over 1 GiB.
func (a *archive) read(at extent) ([]byte, error) {
	if at.size > 1<<30 {
		return nil, badArchive("a file of %d bytes is not one that PostgreSQL wrote: check the source", at.size)
	}
	data := make([]byte, at.size)
	_, err := a.spool.ReadAt(data, at.offset)
	return data, err
}

// blocks returns a fork's size. Every file that is followed by more pages must be full.
func (a *archive) blocks(rel schemas.RelTag) (schemas.BlockNumber, error) {
	var total, end int64
	for file, at := range a.forks[rel] {
		blocks := at.size / schemas.PageSize
		if at.size%schemas.PageSize != 0 || blocks > blocksPerFile {
			return 0, badArchive("a file of relation %s has %d bytes: copy it again", rel, at.size)
		}
		if total += blocks; blocks > 0 {
			end = max(end, int64(file)*blocksPerFile+blocks)
		}
	}
	if total != end || end >= absent {
		return 0, badArchive("relation %s has %d of its %d pages: copy it again", rel, total, end)
	}
	return schemas.BlockNumber(end), nil
}
