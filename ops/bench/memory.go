package main

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver"
)

const (
	memoryBudgetMiB = 96
	// About 30 and 300 MiB of tables, and as much again for their copy.
	smallMemoryScale, largeMemoryScale = 2, 20
)

// measureMemory takes a pageserver's peak through a load, a copy of the database by one
// record, and parallel cold scans of that copy.
func measureMemory(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		for _, scale := range []int{smallMemoryScale, largeMemoryScale} {
			peak, err := b.peakThroughLoad(cli, fmt.Sprint("scale", scale), scale)
			if err != nil {
				return err
			}
			rows = append(rows, row{
				measure:  fmt.Sprintf("pageserver's peak resident memory at scale %d, MiB", scale),
				baseline: "its budget", ours: samples{peak}, theirs: samples{memoryBudgetMiB}, atMost: 1.5,
			})
		}
		return nil
	}, fmt.Sprint("VARVE_MEMORY_BUDGET=", memoryBudgetMiB, "MB"))
	return rows, err
}

func (b bench) peakThroughLoad(cli harness.CLI, tenant string, scale int) (mib float64, err error) {
	if err := b.loadedTenant(cli, tenant, scale); err != nil {
		return 0, err
	}
	for _, step := range []struct{ database, sql string }{
		{"template1", "CREATE DATABASE copy TEMPLATE postgres STRATEGY file_copy"},
		{"copy", "SET max_parallel_workers_per_gather = 4; SET parallel_setup_cost = 0; SELECT count(filler) FROM pgbench_accounts"},
	} {
		endpoint, err := startEndpoint(cli, tenant+"/main")
		if err != nil {
			return 0, err
		}
		if err := execute(endpoint.URL, step.database, step.sql); err != nil {
			return 0, err
		}
		if err := cli.Do("endpoint", "stop", tenant+"/main"); err != nil {
			return 0, err
		}
	}
	return pageserverPeak(cli)
}

func execute(url, database, sql string) error {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		return err
	}
	config.Database = database
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

// memoryRow compares the pageservers' peak so far with the default budget.
func memoryRow(cli harness.CLI, load string) (row, error) {
	peak, err := pageserverPeak(cli)
	return row{
		measure:  "pageserver's peak resident memory in " + load + ", MiB",
		baseline: "its budget", ours: samples{peak}, theirs: samples{pageserver.DefaultMemoryBudget >> 20}, atMost: 1.5,
	}, err
}

// pageserverPeak returns the most that any pageserver has had resident, as the kernel counts it.
func pageserverPeak(cli harness.CLI) (mib float64, err error) {
	status, err := harness.JSON[local.Status](cli, "status")
	if err != nil {
		return 0, err
	}
	for _, process := range status.Processes {
		if process.Role != schemas.RolePageserver {
			continue
		}
		peak, err := harness.PeakMiB(process.PID)
		if err != nil {
			return 0, err
		}
		mib = max(mib, peak)
	}
	return mib, nil
}
