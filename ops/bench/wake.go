package main

import (
	"context"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
)

// measureWake times a sleeping branch's first row, and the stable URL beside the direct one.
func measureWake(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		if err := b.loadedTenant(cli, "bench", smallScale); err != nil {
			return err
		}
		branch, err := harness.JSON[schemas.Branch](cli, "branch", "show", "bench/main")
		if err != nil {
			return err
		}
		wake := func() (float64, error) {
			ms, err := timeFirstRow(branch.URL)
			if err != nil {
				return 0, err
			}
			return ms, cli.Do("endpoint", "stop", "bench/main")
		}
		woken, err := interleave(1+2*b.rounds, wake) // The first waits for the ingest of the load.
		if err != nil {
			return err
		}
		rows, err = b.compareURLs(cli, branch.URL)
		rows = append([]row{{measure: "connection to a sleeping branch, until the first row, ms", ours: woken[0][1:]}}, rows...)
		return err
	})
	return rows, err
}

func (b bench) compareURLs(cli harness.CLI, stable string) ([]row, error) {
	endpoint, err := startEndpoint(cli, "bench/main")
	if err != nil {
		return nil, err
	}
	if err := expect(context.Background(), endpoint.URL, "SELECT count(filler) > 0 FROM pgbench_accounts"); err != nil {
		return nil, err
	}
	urls := []string{endpoint.URL + "?sslmode=disable", stable + "&sslmode=disable", stable + "&sslmode=require"}
	var connects, reads []func() (float64, error)
	b.period = max(time.Second, b.period/4)
	for _, url := range urls {
		connects = append(connects, func() (float64, error) { return timeFirstRow(url) })
		reads = append(reads, func() (float64, error) { return b.tps(url, "--select-only") })
	}
	ms, err := interleave(10*b.rounds, connects...)
	if err != nil {
		return nil, err
	}
	tps, err := interleave(b.rounds, reads...)
	if err != nil {
		return nil, err
	}
	const direct = "the direct URL"
	return []row{
		{measure: "connection and first row by the stable URL, ms", ours: ms[1], baseline: direct, theirs: ms[0]},
		{measure: "the same with TLS, ms", ours: ms[2], baseline: direct, theirs: ms[0]},
		{measure: "pgbench -S -c 1 by the stable URL, tps", ours: tps[1], baseline: direct, theirs: tps[0]},
		{measure: "the same with TLS, tps", ours: tps[2], baseline: direct, theirs: tps[0]},
	}, nil
}

func timeFirstRow(url string) (ms float64, err error) {
	began := time.Now()
	err = lookUp(url, 1, smallScale)
	return milliseconds(time.Since(began)), err
}
