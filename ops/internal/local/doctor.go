package local

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres"
)

const (
	examineTimeout = 20 * time.Second
	// lowDisk is room for a few hundred WAL segments, once each safekeeper has its copy.
	lowDisk = 5 << 30
)

// Verdict is how a check came out.
type Verdict string

// The verdicts.
const (
	Passed  Verdict = "ok"
	Warning Verdict = "warning" // The cluster runs all the same.
	Failed  Verdict = "failed"
)

// Finding is the outcome of one check.
type Finding struct {
	Name   string  `json:"name"`
	Status Verdict `json:"status"`
	Detail string  `json:"detail"`
	Fix    string  `json:"fix,omitempty"`
}

// Examine checks all that the cluster needs from this machine, whether it runs or not.
func (c Cluster) Examine(ctx context.Context) (findings []Finding) {
	for _, check := range []struct {
		name    string
		ifNot   Verdict
		examine func(context.Context) (string, error)
		fix     string
	}{
		{"PostgreSQL", Failed, c.examinePostgres, "apt-get install postgresql-15, or give --pg-bin the folder that holds postgres and initdb"},
		{"Temporal", Failed, examineTemporal, "install varve-temporal beside varve, or on PATH"},
		{"FUSE", Warning, examineFUSE, "apt-get install fuse3, and give this user access to /dev/fuse; a container needs --device /dev/fuse --cap-add SYS_ADMIN"},
		{"Ports", Failed, c.examinePorts, "stop the program that `ss -ltnp` shows on that port, or use `varve up --port 0`"},
		{"Folder", Failed, c.examineFolder, "give --dir a folder that this user can write to"},
		{"Disk", Warning, c.examineDisk, "free some space, or give --dir a folder on a larger disk"},
		{"Store", Failed, c.examineStore, c.storeFix()},
	} {
		ctx, cancel := context.WithTimeout(ctx, examineTimeout)
		detail, err := check.examine(ctx)
		cancel()
		finding := Finding{Name: check.name, Status: Passed, Detail: detail}
		if err != nil {
			finding.Status, finding.Detail, finding.Fix = check.ifNot, err.Error(), check.fix
		}
		findings = append(findings, finding)
	}
	return findings
}

func (c Cluster) examinePostgres(context.Context) (string, error) {
	if _, err := c.findCatalogServer(); err != nil {
		return "", err
	}
	var found []string
	for _, version := range postgres.Versions() {
		if install, err := pgproc.Find(c.PGBin, version); err == nil {
			found = append(found, fmt.Sprintf("%d in %s", version, install.Bin))
		}
	}
	return strings.Join(found, ", "), nil
}

func examineTemporal(context.Context) (string, error) {
	found, err := findPrograms()
	return found.temporal, err
}

func examineFUSE(ctx context.Context) (string, error) {
	switch mode, err := compute.TryFUSE(ctx); {
	case err != nil:
		return "", fmt.Errorf("an endpoint will copy its whole database at each start, for a mount fails: %w", err)
	case mode == schemas.DataDirPassthrough:
		return "mounts, with passthrough", nil
	}
	return "mounts, but without passthrough, which is faster and needs root and Linux 6.9", nil
}

func (c Cluster) examinePorts(ctx context.Context) (string, error) {
	ports := fmt.Sprintf("%d to %d", c.Port, c.Port+c.slotCount()-1)
	if status, err := c.Status(ctx); err == nil && status.Dir == c.Dir {
		return ports + " are this cluster's, which is running", nil
	}
	return ports + " are free", c.checkPorts()
}

// nearest returns path or, if that does not exist yet, the folder in which it would be made.
func nearest(path string) string {
	for {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) || path == filepath.Dir(path) {
			return path
		}
		path = filepath.Dir(path)
	}
}

func checkWritable(folder string) error {
	folder = nearest(folder)
	if err := unix.Access(folder+"/.", unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("cannot write in %s: %w", folder, err)
	}
	return nil
}

func (c Cluster) examineFolder(context.Context) (string, error) { return c.Dir, checkWritable(c.Dir) }

func (c Cluster) examineDisk(context.Context) (string, error) {
	var disk unix.Statfs_t
	if err := unix.Statfs(nearest(c.Dir), &disk); err != nil {
		return "", fmt.Errorf("cannot tell the free space: %w", err)
	}
	free := int64(disk.Bavail) * disk.Bsize
	if free < lowDisk {
		return "", fmt.Errorf("only %s is free", schemas.RoughSize(free))
	}
	return schemas.RoughSize(free) + " free", nil
}

func (c Cluster) storeFix() string {
	if strings.Contains(c.StoreLocation(), "://") {
		return "check AWS_ENDPOINT_URL, AWS_REGION and the credentials, and that they may put, get, list and delete in the bucket"
	}
	return "mount or restore the store's folder, and let this user write to it; a new cluster takes another with --store"
}

// examineStore makes no folder: that would hide a store that is not mounted.
func (c Cluster) examineStore(ctx context.Context) (string, error) {
	location := c.StoreLocation()
	if !strings.Contains(location, "://") && nearest(location) != location {
		if _, err := os.Stat(c.path(settingsFile)); err == nil {
			return "", fmt.Errorf("%s is gone", location)
		}
		return location + " can be made", checkWritable(location)
	}
	store, err := objectstore.Open(ctx, location)
	if err != nil {
		return "", err
	}
	key := "doctor-" + strings.ToLower(rand.Text())
	if err := store.Put(ctx, key, strings.NewReader(key)); err != nil {
		return "", err
	}
	return location + " takes a write, a read and a delete", errors.Join(readBack(ctx, store, key), store.Delete(ctx, []string{key}))
}

// readBack fails unless an object holds its own key.
func readBack(ctx context.Context, store objectstore.Store, key string) error {
	body, err := store.Get(ctx, key)
	if err != nil {
		return err
	}
	defer body.Close()
	text, err := io.ReadAll(io.LimitReader(body, 2*int64(len(key))))
	if err == nil && string(text) != key {
		return fmt.Errorf("the object %s came back changed", key)
	}
	return err
}
