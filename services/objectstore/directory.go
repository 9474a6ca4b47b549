package objectstore

import (
	"cmp"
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
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
)

const (
	putAttempts = 16
	// A draft that has not grown for draftAge has been abandoned.
	draftAge  = 10 * time.Minute
	maxDrafts = 64
)

// directory keeps each object in the file that its key names.
type directory struct{ root string }

func openDirectory(root string) (backend, error) {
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

// check tells a store that has gone, as an unmounted one has, from one that is empty.
func (d directory) check(context.Context) error {
	if _, err := os.Stat(d.root); err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "the store's directory is gone: mount or restore it: %w", err)
	}
	return nil
}

func (d directory) Put(ctx context.Context, key string, body io.ReadSeeker) (err error) {
	if err := cmp.Or(checkKey(key), ctx.Err(), d.check(ctx)); err != nil {
		return err
	}
	// A Delete may remove a folder on the way, for as long as that is empty.
	for range putAttempts {
		if err = d.write(d.path(key), body); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrExist) {
			break
		}
	}
	return err
}

func (d directory) write(path string, body io.ReadSeeker) error {
	if _, err := body.Seek(0, io.SeekStart); err != nil {
		return err
	}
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
		return nil, cmp.Or(d.check(ctx), notFound(key))
	}
	file, err := os.Open(d.path(key))
	if absent(err) {
		return nil, cmp.Or(d.check(ctx), notFound(key))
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
	if absent(err) {
		err = d.check(ctx) // Otherwise a Delete has emptied it.
	}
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

// Delete also removes the folders that it empties.
func (d directory) Delete(ctx context.Context, keys []string) error {
	if err := cmp.Or(checkKeys(keys), ctx.Err(), d.check(ctx)); err != nil {
		return err
	}
	var failures []error
	folders := map[string]bool{}
	for _, key := range keys {
		folders[filepath.Dir(d.path(key))] = true
		if !d.holds(key) {
			continue
		}
		if err := os.Remove(d.path(key)); !absent(err) {
			failures = append(failures, err)
		}
	}
	for dir := range folders {
		for dir != d.root && removeIfEmpty(dir) {
			dir = filepath.Dir(dir)
		}
		if err := durable.SyncDir(dir); !absent(err) {
			failures = append(failures, err)
		}
	}
	return errors.Join(failures...)
}

// removeIfEmpty reports whether dir is gone. The draft of a Put that crashed does not keep it.
func removeIfEmpty(dir string) bool {
	err := syscall.Rmdir(dir)
	if !errors.Is(err, syscall.ENOTEMPTY) {
		return err == nil || errors.Is(err, fs.ErrNotExist)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer folder.Close()
	entries, _ := folder.ReadDir(maxDrafts) // What cannot be listed stays.
	for _, entry := range entries {
		if info, err := entry.Info(); err != nil || !strings.HasPrefix(entry.Name(), durable.DraftPrefix) || time.Since(info.ModTime()) < draftAge {
			return false
		}
		_ = os.Remove(filepath.Join(dir, entry.Name()))
	}
	return syscall.Rmdir(dir) == nil
}
