// Package local runs a whole cluster on one machine, as supervised processes on loopback.
package local

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
)

const (
	settingsFile   = "cluster.json"
	settingsFormat = 1

	// DefaultPort is the API's port; the cluster's other ports follow it.
	DefaultPort = 7480
	// DefaultPageservers and DefaultSafekeepers are the node counts of a new cluster.
	DefaultPageservers, DefaultSafekeepers = 3, 4

	minSafekeepers = 3
	maxNodes       = 32
)

// Settings is what a cluster's folder remembers between runs. It holds secrets.
type Settings struct {
	Format          int            `json:"format"`
	Port            int            `json:"port"`
	Pageservers     int            `json:"pageservers"`
	Safekeepers     int            `json:"safekeepers"`
	Store           string         `json:"store,omitempty"` // Empty for the folder's own.
	PGBin           []string       `json:"pg_bin,omitempty"`
	Token           schemas.Secret `json:"token"`
	CatalogPassword schemas.Secret `json:"catalog_password"`
}

// Wishes are the flags given to `varve up`. What is nil or empty stays as it was.
type Wishes struct {
	Port        *int // 0 picks free ports, unless the cluster has some.
	Pageservers *int
	Safekeepers *int
	Store       string
	PGBin       []string
}

// Cluster is a local cluster's folder and settings.
type Cluster struct {
	Dir string
	Settings
}

// Open reads the cluster in dir. It fails with CodeNotFound if there is none.
func Open(dir string) (Cluster, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return Cluster{}, err
	}
	c := Cluster{Dir: dir}
	data, err := os.ReadFile(c.path(settingsFile))
	if errors.Is(err, fs.ErrNotExist) {
		return c, schemas.Errorf(schemas.CodeNotFound,
			"there is no cluster in %s: start one with `varve up`, name its folder with VARVE_DIR, or set VARVE_API and VARVE_TOKEN", dir)
	}
	if err != nil {
		return c, err
	}
	if err := json.Unmarshal(data, &c.Settings); err != nil {
		return c, schemas.Errorf(schemas.CodeBroken, "%s is damaged (%w): restore it from a copy", c.path(settingsFile), err)
	}
	if c.Format != settingsFormat {
		return c, schemas.Errorf(schemas.CodeBroken, "%s has format %d, and this program reads %d: use the release of Varve that wrote it",
			c.path(settingsFile), c.Format, settingsFormat)
	}
	return c, nil
}

// Plan returns the cluster that dir would hold under the wishes. It changes nothing.
func Plan(dir string, wishes Wishes) (Cluster, error) {
	c, err := Open(dir)
	fresh := schemas.CodeOf(err) == schemas.CodeNotFound
	if err != nil && !fresh {
		return c, err
	}
	if fresh {
		c.Settings = Settings{Format: settingsFormat, Token: schemas.NewSecret(), CatalogPassword: schemas.NewSecret()}
	}
	if c.Pageservers, err = nodeCount("pageservers", c.Pageservers, wishes.Pageservers, DefaultPageservers, 1); err != nil {
		return c, err
	}
	if c.Safekeepers, err = nodeCount("safekeepers", c.Safekeepers, wishes.Safekeepers, DefaultSafekeepers, minSafekeepers); err != nil {
		return c, err
	}
	if err := c.planStore(wishes.Store, fresh); err != nil {
		return c, err
	}
	if len(wishes.PGBin) > 0 {
		c.PGBin = make([]string, len(wishes.PGBin))
		for i, bin := range wishes.PGBin {
			if c.PGBin[i], err = filepath.Abs(bin); err != nil {
				return c, err
			}
		}
	}
	return c, c.planPort(wishes.Port)
}

func nodeCount(flag string, have int, wish *int, usual, least int) (int, error) {
	switch {
	case wish == nil:
		return cmp.Or(have, usual), nil
	case *wish < least || *wish > maxNodes:
		return 0, schemas.Errorf(schemas.CodeInvalid, "a cluster cannot run with --%s %d: ask for %d to %d", flag, *wish, least, maxNodes)
	case *wish < have:
		return 0, schemas.Errorf(schemas.CodeConflict, "this cluster has %d %s, which may hold data: leave --%[2]s out, or ask for more", have, flag)
	}
	return *wish, nil
}

func (c *Cluster) planStore(wish string, fresh bool) (err error) {
	if wish == "" {
		return nil
	}
	if strings.Contains(wish, "://") {
		wish = strings.TrimRight(wish, "/")
	} else if wish, err = filepath.Abs(wish); err != nil {
		return err
	}
	if wish == c.StoreLocation() {
		return nil
	}
	if !fresh {
		return schemas.Errorf(schemas.CodeConflict, "this cluster keeps its data in %s: leave --store out, or start a new cluster in another --dir", c.StoreLocation())
	}
	c.Store = wish
	return nil
}

// StoreLocation returns the object store's directory or URL.
func (c Cluster) StoreLocation() string { return cmp.Or(c.Store, c.path("store")) }

func (c Cluster) path(elem ...string) string { return filepath.Join(c.Dir, filepath.Join(elem...)) }

func (c Cluster) save() error {
	data, err := json.MarshalIndent(c.Settings, "", "  ")
	if err != nil {
		return err
	}
	return durable.WriteFile(c.path(settingsFile), append(data, '\n'), 0o600)
}
