package datadir

import (
	"context"
	"errors"
	"os"

	"github.com/pgvarve/varve/schemas"
)

// TryFUSE mounts an empty folder as an endpoint would, and returns the mode that it got.
func TryFUSE(ctx context.Context) (mode schemas.DataDirMode, err error) {
	d := &Dir{}
	if d.home, err = os.MkdirTemp("", "varve-fuse-"); err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(d.home)) }()
	home, err := os.OpenRoot(d.home)
	if err != nil {
		return "", err
	}
	defer home.Close()
	if err := home.Mkdir(baseFolder, 0o700); err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, d.unmount()) }()
	if err := d.mount(ctx, Config{}, home, &plainFolder{root: home, uid: os.Geteuid(), gid: os.Getegid()}); err != nil {
		return "", err
	}
	if d.mounts[baseFolder].Passthrough() {
		return schemas.DataDirPassthrough, nil
	}
	return schemas.DataDirFUSE, nil
}
