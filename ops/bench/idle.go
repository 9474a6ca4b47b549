package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

const (
	idleSettling = 15 * time.Second
	clockTicks   = 100 // A second, as /proc counts on every Linux.
)

// measureIdleCPU takes all of a cluster's processes, Temporal and the catalog too, with one sleeping tenant.
func measureIdleCPU(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		if err := cli.Do("tenant", "create", "idle"); err != nil {
			return err
		}
		status, err := harness.JSON[local.Status](cli, "status")
		if err != nil {
			return err
		}
		time.Sleep(idleSettling)
		percent, err := interleave(b.rounds, func() (float64, error) {
			before, errBefore := cpuSeconds(status.Supervisor)
			time.Sleep(b.period)
			after, errAfter := cpuSeconds(status.Supervisor)
			return 100 * (after - before) / b.period.Seconds(), errors.Join(errBefore, errAfter)
		})
		if err == nil {
			rows = []row{{measure: "an idle cluster, % of a core", baseline: "its budget", ours: percent[0], theirs: samples{3}, atMost: 1}}
		}
		return err
	})
	return rows, err
}

// cpuSeconds returns the time of a process, of its descendants, and of those that they have reaped.
func cpuSeconds(pid int) (total float64, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	const userTime = 11 // After the name. The system's time and the children's two follow.
	for _, field := range strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:]))[userTime:][:4] {
		ticks, err := strconv.ParseFloat(field, 64)
		if err != nil {
			return 0, err
		}
		total += ticks / clockTicks
	}
	all, err := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range all {
		if status, _ := os.ReadFile(path); strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", pid)) {
			child, _ := strconv.Atoi(filepath.Base(filepath.Dir(path))) // The pattern admits only processes.
			seconds, _ := cpuSeconds(child)                             // One that has just ended is counted by its parent.
			total += seconds
		}
	}
	return total, err
}

// measureIdleTenants takes what the pageservers grow by, for tenants that have no secondary.
func measureIdleTenants(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		before, err := pageserversResident(cli)
		if err != nil {
			return err
		}
		if err := severalAtOnce(b.tenants, func(i int) error { return cli.Do("tenant", "create", fmt.Sprint("idle", i), "--secondaries=0") }); err != nil {
			return err
		}
		time.Sleep(idleSettling)
		after, err := pageserversResident(cli)
		rows = []row{{
			measure:  fmt.Sprintf("pageservers' resident memory for each of %d idle tenants, KiB", b.tenants),
			baseline: "its budget", ours: samples{(after - before) / float64(b.tenants)}, theirs: samples{1024}, atMost: 1,
		}}
		return err
	})
	return rows, err
}

func pageserversResident(cli harness.CLI) (kib float64, err error) {
	status, err := harness.JSON[local.Status](cli, "status")
	for _, process := range status.Processes {
		if process.Role == schemas.RolePageserver {
			resident, failure := residentKiB(process.PID)
			kib, err = kib+resident, errors.Join(err, failure)
		}
	}
	return kib, err
}
