package main

import (
	"fmt"

	"github.com/pgvarve/varve/ops/internal/harness"
)

const commitScale = 10

// measureCommits runs pgbench -N on an endpoint that has started from storage.
func measureCommits(b bench) (rows []row, err error) {
	err = b.withReplicatedStock(func(replicated stock) error {
		return b.withLoneStock(func(lone stock) error {
			return b.withCluster(func(cli harness.CLI) (err error) {
				rows, err = b.compareCommits(cli, replicated, lone)
				return err
			})
		})
	})
	return rows, err
}

func (b bench) compareCommits(cli harness.CLI, replicated, lone stock) ([]row, error) {
	endpoint, err := b.loadedEndpoint(cli, "bench", commitScale)
	if err != nil {
		return nil, err
	}
	for _, s := range []stock{replicated, lone} {
		if err := s.loadAndSettle(commitScale); err != nil {
			return nil, err
		}
	}
	var rows []row
	for _, clients := range []int{1, 8} {
		load := fmt.Sprint("pgbench -N -c ", clients)
		tps, p99, err := b.runInTurn([]string{endpoint.URL, replicated.url, lone.url}, "--skip-some-updates", fmt.Sprint("--client=", clients))
		if err != nil {
			return nil, err
		}
		rows = append(rows,
			row{measure: load + ", tps", baseline: replicatedStock, ours: tps[0], theirs: tps[1], atLeast: 1, aim: 1.3},
			row{measure: load + ", tps", baseline: loneStock, ours: tps[0], theirs: tps[2]},
			row{measure: load + ", p99 ms", baseline: replicatedStock, ours: p99[0], theirs: p99[1]})
	}
	memory, err := memoryRow(cli, "pgbench -N")
	return append(rows, memory), err
}
