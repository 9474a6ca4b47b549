// Package unpack writes an export to a folder, durably, and whole or not at all.
package unpack

import (
	"archive/tar"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
)

const (
	draftPrefix = ".varve-export-"
	syncWorkers = 16 // Syncs that overlap share the file system's journal commits.
)

// Target is a folder that is empty, or does not exist.
type Target struct {
	Dir   string // An absolute path.
	Owner Owner

	exists bool
}

// Choose checks the folder, and settles who is to own it: see chooseOwner.
func Choose(dir, owner string) (t Target, err error) {
	if dir == "" {
		return t, schemas.Errorf(schemas.CodeInvalid, "the folder's name is empty: name a new or an empty folder")
	}
	if t.Dir, err = filepath.Abs(dir); err != nil {
		return t, err
	}
	entries, err := os.ReadDir(t.Dir)
	if t.exists = err == nil; !t.exists && !errors.Is(err, fs.ErrNotExist) {
		return t, schemas.Errorf(schemas.CodeInvalid, "cannot export there: %w: name a new or an empty folder", err)
	}
	if len(entries) > 0 {
		return t, schemas.Errorf(schemas.CodeConflict, "%s is not empty (it holds %s): name a new or an empty folder", t.Dir, entries[0].Name())
	}
	t.Owner, err = chooseOwner(owner, t.Dir)
	return t, err
}

// Fill unpacks an export into a draft, and then moves that into place. It calls progress
// with the bytes written so far.
func (t Target) Fill(ctx context.Context, stream io.Reader, progress func(done, total int64)) (description schemas.Export, err error) {
	// A folder that exists may be a mount point, or lie in one that we cannot write to.
	parent := t.Dir
	if !t.exists {
		parent = filepath.Dir(t.Dir)
	}
	if err := durable.MkdirAll(parent, 0o755); err != nil {
		return description, err
	}
	draft, err := os.MkdirTemp(parent, draftPrefix)
	if err != nil {
		return description, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(draft)) }()
	root, err := os.OpenRoot(draft)
	if err != nil {
		return description, err
	}
	defer root.Close()

	archive := tar.NewReader(stream)
	if description, err = readDescription(archive); err != nil {
		return description, err
	}
	if err := writeEntries(root, archive, func(done int64) { progress(done, description.Bytes) }); err != nil {
		return description, err
	}
	if err := t.seal(ctx, root); err != nil {
		return description, err
	}
	return description, t.publish(draft)
}

func readDescription(archive *tar.Reader) (description schemas.Export, err error) {
	header, err := archive.Next()
	if err == nil {
		err = json.Unmarshal([]byte(header.PAXRecords["comment"]), &description)
	}
	if err != nil {
		return description, brokeOff(err)
	}
	return description, nil
}

func brokeOff(err error) error {
	return schemas.Errorf(schemas.CodeUnavailable, "the export broke off, and nothing was kept: %w: the controller's log may say why; try again", err)
}

func writeEntries(root *os.Root, archive *tar.Reader, progress func(done int64)) error {
	for done := int64(0); ; progress(done) {
		header, err := archive.Next()
		if err != nil {
			return brokeOff(err)
		}
		if err := writeEntry(root, header, archive); errors.Is(err, io.ErrUnexpectedEOF) {
			return brokeOff(err)
		} else if err != nil || header.Name == schemas.ExportLastEntry {
			return err
		}
		done += header.Size
	}
}

func writeEntry(root *os.Root, header *tar.Header, content io.Reader) error {
	switch header.Typeflag {
	case tar.TypeDir:
		return root.Mkdir(path.Clean(header.Name), 0o700)
	case tar.TypeReg:
		file, err := root.OpenFile(header.Name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(file, content)
		return errors.Join(err, file.Close())
	}
	return fmt.Errorf("the export's entry %q is neither a file nor a folder: check that the API is Varve's", header.Name)
}

// seal gives all in the draft to the owner, and syncs it. The draft itself stays closed
// to the owner until it is in place.
func (t Target) seal(ctx context.Context, root *os.Root) error {
	group, failed := errgroup.WithContext(ctx)
	group.SetLimit(syncWorkers)
	err := fs.WalkDir(root.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		group.Go(func() error { return t.own(root.Open(name)) })
		return failed.Err()
	})
	if failure := group.Wait(); failure != nil {
		return failure
	}
	return err
}

func (t Target) own(file *os.File, err error) error {
	if err != nil {
		return err
	}
	return errors.Join(t.Owner.take(file), file.Sync(), file.Close())
}

func (t Target) publish(draft string) error {
	var err error
	if t.exists {
		err = t.moveUp(draft)
	} else if err = durable.SyncDir(draft); err == nil {
		err = os.Rename(draft, t.Dir)
	}
	if err != nil {
		return err
	}
	if err := t.own(os.Open(t.Dir)); err != nil || t.exists {
		return err
	}
	return durable.SyncDir(filepath.Dir(t.Dir))
}

// moveUp moves the folder of pg_control last, so that no server starts on a part.
func (t Target) moveUp(draft string) error {
	entries, err := os.ReadDir(draft)
	if err != nil {
		return err
	}
	if present, err := os.ReadDir(t.Dir); err != nil || len(present) > 1 {
		return errors.Join(err, schemas.Errorf(schemas.CodeConflict, "%s is no longer empty: name a new or an empty folder", t.Dir))
	}
	if err := os.Chmod(t.Dir, 0o700); err != nil { // PostgreSQL insists.
		return err
	}
	last := path.Dir(schemas.ExportLastEntry)
	for _, entry := range entries {
		if entry.Name() != last {
			err = errors.Join(err, os.Rename(filepath.Join(draft, entry.Name()), filepath.Join(t.Dir, entry.Name())))
		}
	}
	if err := errors.Join(err, durable.SyncDir(t.Dir)); err != nil {
		return err
	}
	return os.Rename(filepath.Join(draft, last), filepath.Join(t.Dir, last))
}
