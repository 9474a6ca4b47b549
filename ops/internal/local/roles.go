package local

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute"
	"github.com/pgvarve/varve/services/rest"
)

// recipe says how to run one process of the cluster.
type recipe struct {
	role schemas.Role
	id   schemas.NodeID
	dir  string
	api  string // Where it serves /metrics, if it does.
	// run starts the process by calling wait, which returns when it has ended.
	run        func(ctx context.Context, wait func(*exec.Cmd) error) error
	probe      func(ctx context.Context, path string) error // With /healthz or /readyz.
	stopSignal syscall.Signal
}

func (r recipe) name() string { return fmt.Sprintf("%s-%d", r.role, r.id) }

// stopOrder lets each role finish its work: endpoints need the safekeepers for their
// last WAL, and pageservers need the controller for their last commit.
var stopOrder = [][]schemas.Role{
	{schemas.RoleCompute, schemas.RoleWorker},
	{schemas.RolePageserver},
	{schemas.RoleSafekeeper, schemas.RoleController},
	{schemas.RoleTemporal, schemas.RoleCatalog},
}

// programs are the paths of varve and varve-temporal.
type programs struct{ varve, temporal string }

func findPrograms() (p programs, err error) {
	if p.varve, err = os.Executable(); err != nil {
		return p, err
	}
	for _, candidate := range []string{filepath.Join(filepath.Dir(p.varve), "varve-temporal"), "varve-temporal"} {
		if p.temporal, err = exec.LookPath(candidate); err == nil {
			return p, nil
		}
	}
	return p, schemas.Errorf(schemas.CodeInvalid, "varve-temporal is neither beside %s nor on PATH: run `make build`, which builds both", p.varve)
}

func (c Cluster) recipes(p programs) []recipe {
	catalog := "VARVE_CATALOG=" + string(c.CatalogURL())
	temporal := "--temporal=" + c.address(slotTemporal)
	all := []recipe{
		c.catalogRecipe(),
		c.temporalRecipe(p),
		c.serve(p, schemas.RoleController, 1, slotAPI, []string{temporal, "--temporal-ui=" + c.url(slotUI), "--store=" + c.StoreLocation()}, catalog),
		c.serve(p, schemas.RoleWorker, 1, slotWorker, []string{temporal, "--store=" + c.StoreLocation(), "--supervisor=" + c.url(slotSupervisor)}, catalog),
	}
	node := func(role schemas.Role, id schemas.NodeID, api slot, args ...string) {
		all = append(all, c.serve(p, role, id, api, append(args, fmt.Sprint("--id=", id), "--api="+c.API())))
	}
	for id := schemas.NodeID(1); int(id) <= c.Pageservers; id++ {
		node(schemas.RolePageserver, id, slotPageserver.of(id), "--data-listen="+c.address(slotPageserverData.of(id)), "--store="+c.StoreLocation())
	}
	for id := schemas.NodeID(1); int(id) <= c.Safekeepers; id++ {
		node(schemas.RoleSafekeeper, id, slotSafekeeper.of(id), "--data-listen="+c.address(slotSafekeeperData.of(id)), "--store="+c.StoreLocation())
	}
	var bins []string
	for _, bin := range c.PGBin {
		bins = append(bins, "--pg-bin="+bin)
	}
	node(schemas.RoleCompute, 1, slotCompute, append(bins, "--data-listen="+c.address(slotGateway))...)
	return all
}

func (c Cluster) dirOf(role schemas.Role, id schemas.NodeID) string {
	return c.path(recipe{role: role, id: id}.name())
}

// serve runs one role of varve. Secrets go in the environment, which ps does not show.
func (c Cluster) serve(p programs, role schemas.Role, id schemas.NodeID, api slot, args []string, secrets ...string) recipe {
	r := recipe{role: role, id: id, dir: c.dirOf(role, id), api: c.url(api), probe: c.probe(api), stopSignal: syscall.SIGTERM}
	args = append([]string{"serve", string(role), "--dir=" + r.dir, "--listen=" + c.address(api)}, args...)
	r.run = func(_ context.Context, wait func(*exec.Cmd) error) error {
		own, err := c.environment(r)
		if err != nil {
			return err
		}
		cmd := child(p.varve, args...)
		cmd.Env = slices.Concat(cmd.Environ(), own, []string{"VARVE_TOKEN=" + string(c.Token)}, secrets)
		return wait(cmd)
	}
	return r
}

func (c Cluster) temporalRecipe(p programs) recipe {
	r := recipe{role: schemas.RoleTemporal, id: 1, dir: c.dirOf(schemas.RoleTemporal, 1), api: c.url(slotTemporalMetrics), stopSignal: syscall.SIGTERM}
	r.probe = func(ctx context.Context, _ string) error { return c.probe(slotUI)(ctx, "/healthz") }
	r.run = func(_ context.Context, wait func(*exec.Cmd) error) error {
		return wait(child(p.temporal, "--dir="+r.dir, "--ui-port="+c.port(slotUI), "--port="+c.port(slotTemporal),
			"--history-port="+c.port(slotTemporalHistory), "--matching-port="+c.port(slotTemporalMatching),
			"--worker-port="+c.port(slotTemporalWorker), "--metrics-port="+c.port(slotTemporalMetrics)))
	}
	return r
}

// child dies with the supervisor, so that no process is left holding a port. It has
// its own process group, so that Ctrl-C reaches the supervisor alone.
func child(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}

func (c Cluster) probe(api slot) func(context.Context, string) error {
	return func(ctx context.Context, path string) error {
		_, err := rest.Call[rest.None](ctx, rest.NewClient(c.url(api), ""), http.MethodGet, path, nil)
		return err
	}
}

// sweep ends the PostgreSQL processes and the mounts that killed processes have left.
func (c Cluster) sweep() error {
	return errors.Join(compute.Cleanup(c.dirOf(schemas.RoleCompute, 1)), c.stopCatalogOrphans())
}
