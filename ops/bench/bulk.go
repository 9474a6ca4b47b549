package main

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
)

// measureBulkLoad runs pgbench -i. Each side finishes its background work, untimed, before the other's turn.
func measureBulkLoad(b bench) (rows []row, err error) {
	err = b.withReplicatedStock(func(s stock) error {
		return b.withCluster(func(cli harness.CLI) error {
			rates, err := interleave(b.rounds,
				func() (float64, error) { return b.bulkLoadTenant(cli) },
				func() (float64, error) {
					rate, err := b.bulkRate(s.url)
					return rate, errors.Join(err, execute(s.url, "postgres", "DROP TABLE pgbench_accounts"), s.settle())
				})
			if err != nil {
				return err
			}
			memory, err := memoryRow(cli, "bulk loads")
			rows = []row{{
				measure:  fmt.Sprintf("pgbench -i -s %d, thousand rows/s", b.largeScale),
				baseline: replicatedStock, ours: rates[0], theirs: rates[1], atLeast: 1, aim: 1.5,
			}, memory}
			return err
		})
	})
	return rows, err
}

func (b bench) bulkLoadTenant(cli harness.CLI) (float64, error) {
	if err := cli.Do("tenant", "create", "bulk"); err != nil {
		return 0, err
	}
	endpoint, err := startEndpoint(cli, "bulk/main")
	if err != nil {
		return 0, err
	}
	defer syscall.Sync()
	rate, err := b.bulkRate(endpoint.URL)
	return rate, errors.Join(err, cli.Do("tenant", "delete", "bulk"), cli.Do("vacuum"))
}

func (b bench) bulkRate(url string) (float64, error) {
	began := time.Now()
	err := b.load(url, b.largeScale)
	return float64(b.largeScale) * 100 / time.Since(began).Seconds(), err
}
