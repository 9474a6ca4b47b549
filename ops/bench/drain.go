package main

import (
	"context"
	"flag"
	"fmt"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/simfleet"
	"github.com/pgvarve/varve/schemas"
)

var drainPartitions = flag.Int("drain-partitions", 1000, "partitions of the pageserver that `drain` empties; a quarter of that is its baseline")

const (
	historyLimit       = 10_000
	controllerLimitMiB = 500e6 / (1 << 20)
)

// measureDrain gives the rate of a drain at two sizes, each on a new cluster, and what limits it.
func measureDrain(b bench) ([]row, error) {
	large := *drainPartitions
	if large < 4 {
		return nil, fmt.Errorf("cannot compare a drain of %d partitions with a quarter of it: give -drain-partitions 4 or more", large)
	}
	small, results := large/4, map[int]simfleet.Result{}
	for _, size := range []int{small, large} {
		err := b.withCluster(func(cli harness.CLI) (err error) {
			results[size], err = simfleet.Drain(context.Background(), cli, size)
			return err
		}, simfleet.Env...)
		if err != nil {
			return nil, err
		}
	}
	rate := func(size int) samples { return samples{float64(size) / results[size].Took.Seconds()} }
	r := results[large]
	rows := []row{
		{measure: fmt.Sprintf("partitions moved per second in a drain of %d", large), baseline: fmt.Sprint("a drain of ", small), ours: rate(large), theirs: rate(small), atLeast: 0.8},
		{measure: "longest history in that drain, events", baseline: "the limit", ours: samples{float64(r.LongestHistory)}, theirs: samples{historyLimit}, atMost: 1},
		{measure: "controller's peak resident memory in it, MiB", baseline: "500 MB", ours: samples{r.ControllerMiB}, theirs: samples{controllerLimitMiB}, atMost: 1},
	}
	for _, role := range []schemas.Role{schemas.RoleTemporal, schemas.RoleWorker, schemas.RoleController} {
		rows = append(rows, row{measure: fmt.Sprintf("CPU of %s for one move, ms", role), ours: samples{milliseconds(r.CPU[role]) / float64(large)}})
	}
	return rows, nil
}
