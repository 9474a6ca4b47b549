package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller"
	"github.com/pgvarve/varve/services/rest"
)

const (
	relocationAllowance = 250 * time.Millisecond
	failoverAllowance   = 2 * time.Second
	// Each round of failovers waits out two detection times.
	maxStallRounds = 3
)

// measureStalls gives the longest wait of a cold reader while its partition changes hands.
func measureStalls(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		meter, err := newStallMeter(cli, "shop")
		if err != nil {
			return err
		}
		figure := func(disturb func() error) func() (float64, error) {
			return func() (float64, error) { return meter.longestDuring(disturb) }
		}
		ms, err := interleave(min(b.rounds, maxStallRounds),
			figure(func() error { time.Sleep(time.Second); return nil }),
			figure(func() error { return relocateToSecondary(cli) }),
			figure(func() error { return failHolder(cli, meter, syscall.SIGSTOP) }),
			figure(func() error { return failHolder(cli, meter, syscall.SIGKILL) }))
		if err != nil {
			return err
		}
		const measure = "longest stall of a cold reader "
		allowed := samples{milliseconds(controller.DefaultDetectionTime + failoverAllowance)}
		rows = []row{
			{measure: measure + "in an undisturbed run, ms", ours: ms[0]},
			{
				measure: measure + "in a relocation, ms", baseline: fmt.Sprint("undisturbed plus ", relocationAllowance),
				ours: ms[1], theirs: samples{ms[0].median() + milliseconds(relocationAllowance)}, atMost: 1,
			},
			{measure: measure + "when its pageserver hangs, ms", baseline: fmt.Sprint("detection time plus ", failoverAllowance), ours: ms[2], theirs: allowed, atMost: 1},
			{measure: measure + "when its pageserver dies, ms", baseline: fmt.Sprint("detection time plus ", failoverAllowance), ours: ms[3], theirs: allowed, atMost: 1},
		}
		return nil
	})
	return rows, err
}

// onlyPartition asks no pageserver.
func onlyPartition(cli harness.CLI) (schemas.Partition, error) {
	tenants, err := harness.JSON[[]schemas.Tenant](cli, "tenant", "list")
	if err != nil {
		return schemas.Partition{}, err
	}
	return tenants[0].Partitions[0], nil
}

func relocateToSecondary(cli harness.CLI) error {
	p, err := onlyPartition(cli)
	if err != nil {
		return err
	}
	return cli.Do("relocate", "shop", "--to", fmt.Sprint(p.Secondaries[0]))
}

// failHolder stops or kills the attached pageserver until reads go on, and then brings it back.
func failHolder(cli harness.CLI, meter *stallMeter, how syscall.Signal) error {
	p, err := onlyPartition(cli)
	if err != nil {
		return err
	}
	node := fmt.Sprint(p.Node)
	fail := func() error { return cli.Do("local", "kill", "pageserver", node) }
	revive := func() error { return cli.Do("local", "start", "pageserver", node) }
	if how == syscall.SIGSTOP {
		pid, err := pageserverPID(cli, p.Node)
		if err != nil {
			return err
		}
		fail, revive = func() error { return syscall.Kill(pid, how) }, func() error { return syscall.Kill(pid, syscall.SIGCONT) }
	}
	if err := fail(); err != nil {
		return err
	}
	if err := errors.Join(meter.awaitReads(), revive()); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	return rest.Retry(ctx, func() error { return requireRecovered(cli, p.Node) })
}

func requireRecovered(cli harness.CLI, failed schemas.NodeID) error {
	nodes, err := harness.JSON[[]schemas.Pageserver](cli, "pageserver", "list")
	if err != nil {
		return err
	}
	switch node := nodes[failed-1]; {
	case node.Attached > 0:
		return schemas.Errorf(schemas.CodeConflict, "reads went on with no failover, so they were not cold")
	case node.Availability != schemas.Active:
		return fmt.Errorf("pageserver %d is not back", failed)
	}
	return nil
}

func pageserverPID(cli harness.CLI, id schemas.NodeID) (int, error) {
	status, err := harness.JSON[local.Status](cli, "status")
	for _, process := range status.Processes {
		if process.Role == schemas.RolePageserver && process.ID == id && process.PID > 0 {
			return process.PID, nil
		}
	}
	return 0, errors.Join(err, fmt.Errorf("pageserver %d is not running", id))
}
