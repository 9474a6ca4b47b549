// Package datadir gives a stock PostgreSQL its data directory as of one LSN.
//
//	HOME/data/            PGDATA, a plain folder: WAL, SLRUs, configuration
//	HOME/data/global/     plain too; the few shared catalogs are fetched at once
//	HOME/data/base/       a FUSE mount of lazily fetched files
//	HOME/data/pg_tblspc/  another, if a tablespace holds relations
//	HOME/data/pgsql_tmp/  temporary files, which base/pgsql_tmp links to
//	HOME/blocks/          the sparse files behind the mounts
//
// The mounts are in place, not behind links, as a base backup skips links. All that
// the caller writes, pg_control included, is outside them. It must stay outside: see
// package fusefs. Without FUSE, every folder is plain and is written out first.
package datadir

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/fusefs"
	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/control"
)

const (
	dataFolder   = "data"
	blocksFolder = "blocks"
)

// Config says what a data directory holds, and where.
type Config struct {
	Home     *pgproc.Home // PGDATA is Home.Path("data").
	Snapshot io.Reader    // See schemas.SnapshotEntry.
	// Fetch fills dst with a fork's pages from first on. It is called concurrently,
	// from within Open until Close, and must return soon after ctx ends. It should
	// wait while the pageserver is away: an error reaches PostgreSQL as EIO.
	Fetch func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error
	// Mode is the mode to use or fail. If empty, it is the best to be had.
	Mode schemas.DataDirMode
	// CacheBudget bounds the bytes of blocks that were fetched and not written, if it
	// is not zero. Without FUSE nothing can be fetched again, and it does not apply.
	CacheBudget int64
}

// Dir is a data directory. It lacks only pg_control, WAL and configuration files. Its
// unlogged relations are empty, as after crash recovery.
type Dir struct {
	home     string
	snapshot schemas.Snapshot
	mode     schemas.DataDirMode
	notice   string

	store  *lazy.Store           // Nil without FUSE.
	mounts map[string]*fusefs.FS // By the name of their folder in PGDATA.

	closing  sync.Once
	closeErr error
}

// Open replaces whatever data directory the home holds: local pages can be ahead of
// the quorum, so none is ever used again. ctx bounds only the call itself.
func Open(ctx context.Context, cfg Config) (*Dir, error) {
	switch cfg.Mode {
	case "", schemas.DataDirPassthrough, schemas.DataDirFUSE, schemas.DataDirCopy:
	default:
		return nil, schemas.Errorf(schemas.CodeInvalid, "unknown data directory mode %q: use %s, %s or %s, or leave it empty",
			cfg.Mode, schemas.DataDirPassthrough, schemas.DataDirFUSE, schemas.DataDirCopy)
	}
	d := &Dir{home: cfg.Home.Path()}
	if err := Clean(d.home); err != nil {
		return nil, err
	}
	if err := d.build(ctx, cfg); err != nil {
		return nil, errors.Join(fmt.Errorf("make the data directory in %s: %w", d.home, err), d.Close())
	}
	return d, nil
}

func (d *Dir) build(ctx context.Context, cfg Config) error {
	snapshot, entries, err := readSnapshot(cfg.Snapshot)
	if err != nil {
		return err
	}
	snapshot.Relations = control.ResetUnlogged(snapshot.Relations)
	d.snapshot = snapshot
	home, err := os.OpenRoot(d.home)
	if err != nil {
		return err
	}
	defer home.Close()
	data, err := newPlainFolder(home, cfg.Home)
	if err != nil {
		return err
	}
	defer data.root.Close()
	if err := d.chooseMode(ctx, cfg, home, data); err != nil {
		return err
	}
	if err := d.unpack(entries, data); err != nil {
		return err
	}
	return d.addRelations(ctx, cfg.Fetch, data)
}

// Snapshot returns the description that the directory was made from.
func (d *Dir) Snapshot() schemas.Snapshot { return d.snapshot }

// Mode returns how the directory is served.
func (d *Dir) Mode() schemas.DataDirMode { return d.mode }

// Notice says why the directory does without FUSE. It is empty if it does not.
func (d *Dir) Notice() string { return d.notice }

// Close unmounts and removes the directory. It does not wait for the pageserver or
// for PostgreSQL: reads that still wait for a page fail.
func (d *Dir) Close() error {
	d.closing.Do(func() { d.closeErr = errors.Join(d.unmount(), Clean(d.home)) })
	return d.closeErr
}

// Clean unmounts and removes the data directory that a dead process left in a home.
// End its PostgreSQL first, as postmaster.pid goes too.
func Clean(homeDir string) error {
	if _, err := os.Stat(homeDir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	err := fusefs.Unmount(homeDir)
	if err == nil {
		err = errors.Join(os.RemoveAll(filepath.Join(homeDir, dataFolder)), os.RemoveAll(filepath.Join(homeDir, blocksFolder)))
	}
	if err != nil {
		return schemas.Errorf(schemas.CodeInternal,
			"cannot clear the data directory in %s: %w; unmount and remove it as the user who made it", homeDir, err)
	}
	return nil
}
