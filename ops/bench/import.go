package main

import (
	"fmt"
	"os"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

// measureImport times imports of an idle server beside pg_basebackup, both synced to the
// same disk, and takes the peak memory of the processes that the data passes through.
func measureImport(b bench) (rows []row, err error) {
	small, large := max(b.importScale/10, 1), b.importScale
	var peaks []samples
	err = b.withLoneStock(func(source stock) error {
		for _, scale := range []int{small, large} {
			timed, peak, err := source.importAt(scale)
			if err != nil {
				return err
			}
			if scale == large { // The smaller mostly shows what making a tenant costs.
				timed.atMost = 1.5
			}
			rows, peaks = append(rows, timed), append(peaks, samples{peak})
		}
		return nil
	}, "autovacuum=off")
	if err != nil {
		return nil, err
	}
	return append(rows, row{
		measure:  fmt.Sprintf("peak resident memory of the agent and a pageserver in an import at scale %d, MiB", large),
		baseline: fmt.Sprint("at scale ", small), ours: peaks[1], theirs: peaks[0], atMost: 1.5,
	}), nil
}

// importAt loads the server, and imports it into a new cluster.
func (s stock) importAt(scale int) (timed row, peak float64, err error) {
	// With no index to build, the load is short.
	if _, err := s.pgbench(s.url, "--initialize", "--quiet", "--init-steps=dtg", fmt.Sprint("--scale=", scale)); err != nil {
		return timed, 0, err
	}
	if err := s.settle(); err != nil {
		return timed, 0, err
	}
	err = s.withCluster(func(cli harness.CLI) error {
		times, err := interleave(min(s.rounds, 3), func() (float64, error) { return timeImport(cli, s.url) }, s.timeBaseBackup)
		if err != nil {
			return err
		}
		timed = row{measure: fmt.Sprintf("import at scale %d, s", scale), baseline: "pg_basebackup", ours: times[0], theirs: times[1]}
		peak, err = dataPathPeak(cli)
		return err
	})
	return timed, peak, err
}

func timeImport(cli harness.CLI, url string) (float64, error) {
	began := time.Now()
	if err := cli.Do("import", "copy", "--from", url, "--secondaries=0"); err != nil {
		return 0, err
	}
	took := time.Since(began)
	return took.Seconds(), cli.Do("tenant", "delete", "copy")
}

func (s stock) timeBaseBackup() (float64, error) {
	began := time.Now()
	if err := s.backUp(s.url, "backup"); err != nil {
		return 0, err
	}
	took := time.Since(began)
	return took.Seconds(), os.RemoveAll(s.home.Path("backup"))
}

func dataPathPeak(cli harness.CLI) (mib float64, err error) {
	status, err := harness.JSON[local.Status](cli, "status")
	if err != nil {
		return 0, err
	}
	for _, process := range status.Processes {
		if process.Role == schemas.RoleCompute {
			if mib, err = harness.PeakMiB(process.PID); err != nil {
				return 0, err
			}
		}
	}
	pageserver, err := pageserverPeak(cli)
	return mib + pageserver, err
}
