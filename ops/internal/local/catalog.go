package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/pgproc"
)

const (
	catalogAccount schemas.Account = 0
	catalogUser                    = "varve"
	catalogData                    = "data"
	catalogDraft                   = "data.new"
)

// CatalogURL returns the catalog's address, with its password.
func (c Cluster) CatalogURL() schemas.Secret {
	address := url.URL{Scheme: "postgres", User: url.UserPassword(catalogUser, string(c.CatalogPassword)),
		Host: c.address(slotCatalog), Path: "/postgres", RawQuery: "sslmode=disable"}
	return schemas.Secret(address.String())
}

func (c Cluster) catalogRecipe() recipe {
	return recipe{
		role: schemas.RoleCatalog, id: 1, dir: c.dirOf(schemas.RoleCatalog, 1),
		run:        c.runCatalog,
		stopSignal: syscall.SIGINT, // PostgreSQL's fast stop.
		probe: func(ctx context.Context, _ string) error {
			conn, err := pgconn.Connect(ctx, string(c.CatalogURL()))
			if err != nil {
				return err
			}
			return conn.Close(ctx)
		},
	}
}

// findCatalogServer returns the version that made the catalog. Any will do for a new one.
func (c Cluster) findCatalogServer() (pgproc.Install, error) {
	version, err := pgproc.VersionIn(filepath.Join(c.dirOf(schemas.RoleCatalog, 1), catalogData))
	if errors.Is(err, fs.ErrNotExist) {
		return pgproc.FindAny(c.PGBin)
	}
	if err != nil {
		return pgproc.Install{}, err
	}
	return pgproc.Find(c.PGBin, version)
}

func (c Cluster) runCatalog(ctx context.Context, wait func(*exec.Cmd) error) error {
	install, err := c.findCatalogServer()
	if err != nil {
		return err
	}
	home, err := pgproc.OpenHome(c.dirOf(schemas.RoleCatalog, 1), catalogAccount)
	if err != nil {
		return err
	}
	defer home.Close()
	if _, err := os.Stat(home.Path(catalogData)); errors.Is(err, fs.ErrNotExist) {
		if err := c.createCatalog(ctx, install, home); err != nil {
			return fmt.Errorf("create the catalog: %w", err)
		}
	}
	if err := errors.Join(c.stopCatalogOrphans(), home.Chown(catalogData)); err != nil {
		return err
	}
	err = wait(home.Command(install.Program("postgres"), "-D", home.Inside(catalogData),
		"-h", "127.0.0.1", "-p", c.port(slotCatalog), "-k", "", "-c", "shared_buffers=32MB", "-c", "cluster_name=varve-catalog"))
	return errors.Join(err, c.stopCatalogOrphans())
}

// createCatalog gives the data directory its name only once it is on disk.
func (c Cluster) createCatalog(ctx context.Context, install pgproc.Install, home *pgproc.Home) error {
	if err := os.RemoveAll(home.Path(catalogDraft)); err != nil {
		return err
	}
	if err := pgproc.Initdb(ctx, install, home.Path(catalogDraft), catalogUser, c.CatalogPassword); err != nil {
		return err
	}
	if err := home.Chown(catalogDraft); err != nil {
		return err
	}
	if out, err := home.Command(install.Program("initdb"), "--sync-only", "--pgdata="+home.Inside(catalogDraft)).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	if err := os.Rename(home.Path(catalogDraft), home.Path(catalogData)); err != nil {
		return err
	}
	return errors.Join(durable.SyncDir(home.Path()), durable.SyncDir(c.Dir))
}

func (c Cluster) stopCatalogOrphans() error {
	return pgproc.StopOrphan(filepath.Join(c.dirOf(schemas.RoleCatalog, 1), catalogData))
}
