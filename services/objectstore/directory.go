package objectstore

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
)

// directory keeps each object in the file that its key names.
type directory struct{ root string }

func openDirectory(root string) (Store, error) {
	root, err := filepath.Abs(root)
	if err == nil {
		err = durable.MkdirAll(root, 0o700)
	}
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "cannot use the store's directory: %w: choose another with --store", err)
	}
	return directory{root: root}, nil
}

func (d directory) path(key string) string { return filepath.Join(d.root, key) }

func (d directory) Put(ctx context.Context, key string, body io.ReadSeeker) error {
	if err := errors.Join(checkKey(key), ctx.Err()); err != nil {
		return err
	}
	if _, err := body.Seek(0, io.SeekStart); err != nil {
		return err
	}
	path := d.path(key)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	if err := durable.WriteFrom(path, body, 0o600); err != nil {
		return err
	}
	// Another writer may have made a folder on the way and not synced it yet.
	for dir := filepath.Dir(path); dir != d.root; {
		dir = filepath.Dir(dir)
		if err := durable.SyncDir(dir); err != nil {
			return err
		}
	}
	return nil
}

func (d directory) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	if err := errors.Join(checkKey(key), ctx.Err()); err != nil {
		return nil, err
	}
	if !d.holds(key) {
		return nil, notFound(key)
	}
	file, err := os.Open(d.path(key))
	if absent(err) {
		return nil, notFound(key)
	}
	return file, err
}

// holds is false where the key certainly names no object: nothing, or a folder.
func (d directory) holds(key string) bool {
	info, err := os.Lstat(d.path(key))
	return !absent(err) && (err != nil || !info.IsDir())
}

func absent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) }

func (d directory) List(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) { d.walk(ctx, "", prefix, yield) }
}

// walk lists the folder, which is empty or ends in a slash, and reports whether to go on.
func (d directory) walk(ctx context.Context, folder, prefix string, yield func(Object, error) bool) bool {
	entries, err := os.ReadDir(d.path(folder))
	if err = errors.Join(err, ctx.Err()); err != nil {
		yield(Object{}, err)
		return false
	}
	keyOf := func(entry fs.DirEntry) string {
		if entry.IsDir() {
			return folder + entry.Name() + "/"
		}
		return folder + entry.Name()
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(keyOf(a), keyOf(b)) })
	for _, entry := range entries {
		key := keyOf(entry)
		switch matches := strings.HasPrefix(key, prefix); {
		case entry.IsDir() && (matches || strings.HasPrefix(prefix, key)):
			if !d.walk(ctx, key, prefix, yield) {
				return false
			}
		case matches && !strings.HasPrefix(entry.Name(), durable.DraftPrefix):
			info, err := entry.Info()
			if absent(err) {
				continue
			}
			if err != nil {
				yield(Object{}, err)
				return false
			}
			if !yield(Object{Key: key, Size: info.Size()}, nil) {
				return false
			}
		}
	}
	return true
}

// Delete leaves emptied folders, since removing one would race with a Put into it.
func (d directory) Delete(ctx context.Context, keys []string) error {
	if err := errors.Join(checkKeys(keys), ctx.Err()); err != nil {
		return err
	}
	var failures []error
	changed := map[string]bool{}
	for _, key := range keys {
		if !d.holds(key) {
			continue
		}
		changed[filepath.Dir(d.path(key))] = true
		if err := os.Remove(d.path(key)); !absent(err) {
			failures = append(failures, err)
		}
	}
	for dir := range changed {
		failures = append(failures, durable.SyncDir(dir))
	}
	return errors.Join(failures...)
}
