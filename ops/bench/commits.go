package main

import (
	"fmt"

	"github.com/pgvarve/varve/ops/internal/harness"
)

const commitScale = 10

// measureCommits runs pgbench -N on an endpoint that has started from storage.
func measureCommits(b bench) (rows []row, err error) {
	err = b.withReplicatedStock(func(stock string) error {
		if err := b.load(stock, commitScale); err != nil {
			return err
		}
		return b.withCluster(func(cli harness.CLI) (err error) {
			rows, err = b.compareCommits(cli, stock)
			return err
		})
	})
	return rows, err
}

func (b bench) compareCommits(cli harness.CLI, stock string) ([]row, error) {
	if err := b.loadedTenant(cli, "bench", commitScale); err != nil {
		return nil, err
	}
	endpoint, err := startEndpoint(cli, "bench/main")
	if err != nil {
		return nil, err
	}
	var rows []row
	for _, clients := range []int{1, 8} {
		on := func(url string) func() (float64, error) {
			return func() (float64, error) { return b.tps(url, "--skip-some-updates", fmt.Sprint("--client=", clients)) }
		}
		tps, err := interleave(b.rounds, on(endpoint.URL), on(stock))
		if err != nil {
			return nil, err
		}
		rows = append(rows, row{
			measure:  fmt.Sprintf("pgbench -N -c %d, tps (%s)", clients, endpoint.DataDir),
			baseline: "stock, two standbys, ANY 1", ours: tps[0], theirs: tps[1], atLeast: 0.7,
		})
	}
	return rows, nil
}
