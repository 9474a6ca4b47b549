package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
)

const scanScale = 30

// measureScan reads a pgbench database that no endpoint has cached, and weighs what it stores.
func measureScan(b bench) (rows []row, err error) {
	err = b.withLoneStock(func(s stock) error {
		return b.withCluster(func(cli harness.CLI) (err error) {
			rows, err = b.compareScans(cli, s)
			return err
		})
	})
	return rows, err
}

func (b bench) compareScans(cli harness.CLI, s stock) ([]row, error) {
	if _, err := b.loadedEndpoint(cli, "bench", scanScale); err != nil {
		return nil, err
	}
	if err := errors.Join(cli.Do("endpoint", "stop", "bench/main"), cli.Do("tenant", "compact", "bench"), s.loadAndSettle(scanScale)); err != nil {
		return nil, err
	}
	tenant, err := harness.JSON[schemas.Tenant](cli, "tenant", "show", "bench")
	if err != nil || tenant.StoredSize == nil {
		return nil, errors.Join(err, fmt.Errorf("the stored size is unknown: %s", tenant.Warning))
	}
	size, err := s.dataBytes(primary)
	if err != nil {
		return nil, err
	}
	rates, err := interleave(b.rounds, func() (float64, error) { return firstScan(cli) }, func() (float64, error) {
		began := time.Now()
		err := s.backUp(s.url, "copy")
		took := time.Since(began)
		return size / 1e6 / took.Seconds(), errors.Join(err, os.RemoveAll(s.home.Path("copy")))
	})
	if err != nil {
		return nil, err
	}
	memory, err := memoryRow(cli, "cold scans")
	return []row{
		{measure: "first scan of a table on a new branch, MB/s", baseline: "pg_basebackup", ours: rates[0], theirs: rates[1], atLeast: 1, aim: 2},
		{
			measure: "a fresh pgbench database, compacted, MB stored", baseline: "its data directory, less WAL",
			ours: samples{float64(*tenant.StoredSize) / 1e6}, theirs: samples{size / 1e6}, atMost: 0.25, aim: 0.1,
		},
		memory,
	}, err
}

func firstScan(cli harness.CLI) (rate float64, err error) {
	branch, err := harness.JSON[schemas.Branch](cli, "branch", "create", "bench/scan")
	if err != nil {
		return 0, err
	}
	endpoint, err := startEndpoint(cli, "bench/"+branch.Name)
	if err != nil {
		return 0, err
	}
	size, err := answer[float64](endpoint.URL, "SELECT pg_relation_size('pgbench_accounts')")
	if err != nil {
		return 0, err
	}
	began := time.Now()
	err = expect(context.Background(), endpoint.URL, fmt.Sprint("SELECT count(filler) = ", scanScale*100000, " FROM pgbench_accounts"))
	took := time.Since(began)
	return size / 1e6 / took.Seconds(), errors.Join(err, cli.Do("branch", "delete", "bench/scan"))
}
