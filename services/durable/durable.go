// Package durable changes files in ways that survive a loss of power.
package durable

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pgvarve/varve/schemas"
)

// DraftPrefix starts the name of a file that is still being written. A crash can leave one.
const DraftPrefix = ".draft-"

// WriteFile replaces path with data. After a crash it holds the old data or the new.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	return WriteFrom(path, bytes.NewReader(data), perm)
}

// WriteFrom is WriteFile for a stream.
func WriteFrom(path string, data io.Reader, perm fs.FileMode) error {
	dir := filepath.Dir(path)
	draft, err := os.CreateTemp(dir, DraftPrefix)
	if err != nil {
		return err
	}
	_, err = io.Copy(draft, data)
	if err = errors.Join(err, draft.Chmod(perm), draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	return SyncDir(dir)
}

// SyncDir makes the creations, renames and removals in dir durable.
func SyncDir(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// MkdirAll creates dir and its missing parents, durably.
func MkdirAll(dir string, perm fs.FileMode) error {
	dir = filepath.Clean(dir)
	if info, err := os.Stat(dir); err == nil {
		if !info.IsDir() {
			return &fs.PathError{Op: "mkdir", Path: dir, Err: syscall.ENOTDIR}
		}
		return nil
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MkdirAll(parent, perm); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, perm); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(parent)
}

// Lock creates dir if need be, and keeps other processes out of it until the lock is
// closed or this process ends. It fails with CodeConflict if another has it.
func Lock(dir string) (io.Closer, error) {
	if err := MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		_ = file.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, schemas.Errorf(schemas.CodeConflict, "another process is using %s: stop it, or choose another folder", dir)
		}
		return nil, &fs.PathError{Op: "lock", Path: dir, Err: err}
	}
	return file, nil
}
