package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

const (
	restartAllowance = 250 * time.Millisecond
	restartTables    = int(time.Minute / stallPause) // So that the reader outlasts a slow restart.
)

// measureRestarts gives the longest wait of a cold reader while every pageserver is restarted.
func measureRestarts(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		meter, err := newStallMeter(cli, "shop")
		for err == nil && meter.tables < restartTables {
			err = meter.addTables()
		}
		if err != nil {
			return err
		}
		var took time.Duration // The undisturbed run lasts as long as the restart before it.
		figure := func(disturb func() error) func() (float64, error) {
			return func() (float64, error) { return meter.longestDuring(disturb) }
		}
		ms, err := interleave(min(b.rounds, maxStallRounds),
			figure(func() error {
				defer func(began time.Time) { took = time.Since(began) }(time.Now())
				return restartWithDrains(cli)
			}),
			figure(func() error { time.Sleep(took); return nil }),
			figure(func() error { return restartWithoutDrains(cli) }))
		if err != nil {
			return err
		}
		const measure = "longest stall of a cold reader "
		rows = []row{
			{measure: measure + "in an undisturbed run as long as a restart, ms", ours: ms[1]},
			{
				measure: measure + "in a rolling restart, ms", baseline: fmt.Sprint("undisturbed plus ", restartAllowance),
				ours: ms[0], theirs: samples{ms[1].median() + milliseconds(restartAllowance)}, atMost: 1,
			},
			{measure: measure + "in restarts without a drain, ms", ours: ms[2]},
		}
		return nil
	})
	return rows, err
}

func restartWithDrains(cli harness.CLI) error {
	op, err := harness.JSON[struct{ Result schemas.RestartReport }](cli, "pageserver", "rolling-restart")
	if err == nil && (len(op.Result.Warnings) > 0 || op.Result.Moved == 0) {
		return fmt.Errorf("the rolling restart did not drain every pageserver: %+v", op.Result)
	}
	return err
}

// restartWithoutDrains stops and starts each pageserver just as a rolling restart does.
func restartWithoutDrains(cli harness.CLI) error {
	cluster, err := local.Open(cli.Dir)
	for id := 1; err == nil && id <= cluster.Pageservers; id++ {
		_, err = cluster.Restart(context.Background(), local.Selector{Role: schemas.RolePageserver, ID: schemas.NodeID(id)})
	}
	return err
}
