package simfleet

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

// measure runs work, and gives its cost to the control plane's processes.
func measure(status local.Status, work func() error) (result Result, err error) {
	pids := map[schemas.Role]int{schemas.RoleTemporal: 0, schemas.RoleWorker: 0, schemas.RoleController: 0}
	for _, process := range status.Processes {
		if _, wanted := pids[process.Role]; wanted {
			pids[process.Role] = process.PID
		}
	}
	before, err := cpuTimes(pids)
	if err != nil {
		return result, err
	}
	began := time.Now()
	if err := work(); err != nil {
		return result, err
	}
	result.Took = time.Since(began)
	if result.CPU, err = cpuTimes(pids); err != nil {
		return result, err
	}
	for role := range pids {
		result.CPU[role] -= before[role]
	}
	result.ControllerMiB, err = harness.PeakMiB(pids[schemas.RoleController])
	return result, err
}

func cpuTimes(pids map[schemas.Role]int) (map[schemas.Role]time.Duration, error) {
	const (
		tick         = 10 * time.Millisecond
		user, system = 11, 12 // Among the fields after the program's name.
	)
	times := map[schemas.Role]time.Duration{}
	for role, pid := range pids {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if err != nil {
			return nil, err
		}
		fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		inUser, errUser := strconv.Atoi(fields[user])
		inSystem, errSystem := strconv.Atoi(fields[system])
		if err := errors.Join(errUser, errSystem); err != nil {
			return nil, err
		}
		times[role] = time.Duration(inUser+inSystem) * tick
	}
	return times, nil
}
