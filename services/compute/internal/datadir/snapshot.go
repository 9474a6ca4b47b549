package datadir

import (
	"archive/tar"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"path"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

// maxDescriptionBytes bounds a snapshot's first entry, at millions of relations.
const maxDescriptionBytes = 1 << 30

// readSnapshot reads the description, and returns the entries that follow it.
func readSnapshot(stream io.Reader) (snapshot schemas.Snapshot, entries *tar.Reader, err error) {
	entries = tar.NewReader(untilTrailer{stream})
	first, err := entries.Next()
	if err != nil {
		return snapshot, nil, unreadable(err)
	}
	if first.Name != schemas.SnapshotEntry || first.Size > maxDescriptionBytes {
		return snapshot, nil, malformed("it starts with %q, of %d bytes", first.Name, first.Size)
	}
	description, err := io.ReadAll(entries)
	if err != nil {
		return snapshot, nil, unreadable(err)
	}
	if err := json.Unmarshal(description, &snapshot); err != nil {
		return snapshot, nil, malformed("its description does not parse: %w", err)
	}
	for _, rel := range snapshot.Relations {
		if !fs.ValidPath(rel.Path) {
			return snapshot, nil, malformed("relation %s has the path %q", rel.Tag, rel.Path)
		}
	}
	return snapshot, entries, nil
}

// untilTrailer makes the stream's end an error. A tar reader stops at the trailer of
// a whole archive, but would also accept one that is cut off between two entries.
type untilTrailer struct{ stream io.Reader }

func (u untilTrailer) Read(dst []byte) (int, error) {
	n, err := u.stream.Read(dst)
	switch {
	case !errors.Is(err, io.EOF):
		return n, err
	case n > 0:
		return n, nil
	}
	return 0, io.ErrUnexpectedEOF
}

func unreadable(err error) error {
	if errors.Is(err, tar.ErrHeader) {
		return malformed("%w", err)
	}
	if _, coded := errors.AsType[*schemas.Error](err); coded {
		return err
	}
	return schemas.Errorf(schemas.CodeUnavailable, "the snapshot broke off: %w; start the endpoint again", err)
}

func malformed(format string, args ...any) error {
	return schemas.Errorf(schemas.CodeBroken,
		"the snapshot is malformed: "+format+"; check that the pageserver runs the same version of Varve", args...)
}

// unpack adds the snapshot's folders and small files.
func (d *Dir) unpack(entries *tar.Reader, data *plainFolder) error {
	for {
		header, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return unreadable(err)
		}
		if err := d.unpackEntry(header, entries, data); errors.Is(err, io.ErrUnexpectedEOF) {
			return unreadable(err)
		} else if err != nil {
			return err
		}
	}
}

func (d *Dir) unpackEntry(header *tar.Header, content io.Reader, data *plainFolder) error {
	name := path.Clean(header.Name)
	if !fs.ValidPath(name) {
		return malformed("the entry %q lies outside the data directory", header.Name)
	}
	tree, inside := d.locate(name)
	switch {
	case header.Typeflag == tar.TypeDir && name == baseFolder+"/"+temporaryFolder:
		return nil // It is a link already, or PostgreSQL makes it when it needs it.
	case header.Typeflag == tar.TypeDir && tree == nil:
		return data.addFolder(name)
	case header.Typeflag == tar.TypeDir:
		return tree.AddFolder(inside)
	case header.Typeflag != tar.TypeReg:
		return malformed("the entry %q is neither a file nor a folder", header.Name)
	case tree == nil:
		return data.addFile(name, content)
	}
	file := d.store.NewFile(lazy.Segment{})
	if err := writeWhole(file, content); err != nil {
		return err
	}
	return tree.AddFile(inside, file)
}

func writeWhole(file *lazy.File, content io.Reader) error {
	h, err := file.Open()
	if err != nil {
		return err
	}
	defer h.Close()
	_, err = io.Copy(io.NewOffsetWriter(wholeWriter{h}, 0), content)
	return err
}

// wholeWriter writes to a file with nothing to fetch, so it needs no context.
type wholeWriter struct{ file *lazy.Handle }

func (w wholeWriter) WriteAt(data []byte, offset int64) (int, error) {
	if err := w.file.WriteAt(context.Background(), data, offset); err != nil {
		return 0, err
	}
	return len(data), nil
}
