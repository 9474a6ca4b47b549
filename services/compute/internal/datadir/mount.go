package datadir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/fusefs"
	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

const (
	baseFolder       = "base"
	tablespaceFolder = "pg_tblspc"
	temporaryFolder  = "pgsql_tmp"

	fuseAdvice = "install fuse3 and give this user access to /dev/fuse (a container also needs CAP_SYS_ADMIN)"
)

// chooseMode mounts, or leaves the folders plain and notes why.
func (d *Dir) chooseMode(ctx context.Context, cfg Config, home *os.Root, data *plainFolder) error {
	if cfg.Mode == schemas.DataDirCopy {
		d.mode, d.notice = schemas.DataDirCopy, "FUSE is turned off, so the whole database is copied at each start"
		return nil
	}
	err := d.mount(ctx, cfg, home, data)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil && cfg.Mode != "":
		return schemas.Errorf(schemas.CodeInvalid, "mode %s needs FUSE: %w; %s, or leave the mode empty", cfg.Mode, err, fuseAdvice)
	case err != nil:
		d.mode = schemas.DataDirCopy
		d.notice = fmt.Sprintf("FUSE is not available (%v), so the whole database is copied at each start; to start at once, %s", err, fuseAdvice)
		return d.unmount()
	case d.mounts[baseFolder].Passthrough():
		d.mode = schemas.DataDirPassthrough
		d.store.StartFilling()
	case cfg.Mode == schemas.DataDirPassthrough:
		return schemas.Errorf(schemas.CodeInvalid, "mode %s needs root and Linux 6.9 or later: use mode %s, or leave the mode empty",
			cfg.Mode, schemas.DataDirFUSE)
	default:
		d.mode = schemas.DataDirFUSE
	}
	if err := data.addFolder(temporaryFolder); err != nil {
		return err
	}
	return d.mounts[baseFolder].AddLink(temporaryFolder, "../"+temporaryFolder)
}

func (d *Dir) mount(ctx context.Context, cfg Config, home *os.Root, data *plainFolder) error {
	blocks, err := makeRoot(home, blocksFolder)
	if err != nil {
		return err
	}
	d.store = lazy.NewStore(blocks, cfg.Fetch)
	d.store.SetBudget(cfg.CacheBudget)
	d.mounts = map[string]*fusefs.FS{}
	for _, name := range d.lazyFolders() {
		folder, err := data.root.Open(name)
		if err != nil {
			return err
		}
		tree, err := fusefs.Mount(ctx, fusefs.Config{
			Folder: folder, Store: d.store, UID: data.uid, GID: data.gid, Passthrough: cfg.Mode != schemas.DataDirFUSE,
		})
		folder.Close()
		if err != nil {
			return err
		}
		d.mounts[name] = tree
	}
	return nil
}

func (d *Dir) lazyFolders() []string {
	inTablespace := func(rel schemas.RelationFile) bool { return strings.HasPrefix(rel.Path, tablespaceFolder+"/") }
	if slices.ContainsFunc(d.snapshot.Relations, inTablespace) {
		return []string{baseFolder, tablespaceFolder}
	}
	return []string{baseFolder}
}

// locate returns the mount that holds a path of PGDATA, or nil, and the path in it.
func (d *Dir) locate(path string) (tree *fusefs.FS, inside string) {
	top, inside, _ := strings.Cut(path, "/")
	return d.mounts[top], inside
}

// unmount fails the requests that wait, then ends the mounts, and only then closes
// the descriptors, which a request might yet hand to the kernel.
func (d *Dir) unmount() error {
	if d.store == nil {
		return nil
	}
	d.store.Stop()
	err := fusefs.Unmount(d.home)
	for _, tree := range d.mounts {
		tree.Wait()
	}
	err = errors.Join(err, d.store.Close())
	d.store, d.mounts = nil, nil
	return err
}
