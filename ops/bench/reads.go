package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
)

// readScale is 300 MB, against 128 MB of shared_buffers.
const readScale = 20

// measureReads runs pgbench -S on data that is all on the endpoint's disk, in both kinds of mount.
func measureReads(b bench) (rows []row, err error) {
	err = b.withLoneStock(func(s stock) error {
		return b.withCluster(func(best harness.CLI) error {
			return b.withCluster(func(plain harness.CLI) (err error) {
				rows, err = b.compareReads(s, best, plain)
				return err
			}, "VARVE_FUSE=no-passthrough")
		})
	})
	return rows, err
}

func (b bench) compareReads(s stock, best, plain harness.CLI) ([]row, error) {
	first, errFirst := b.loadedEndpoint(best, "bench", readScale)
	second, errSecond := b.loadedEndpoint(plain, "bench", readScale)
	if err := errors.Join(errFirst, errSecond, s.loadAndSettle(readScale)); err != nil {
		return nil, err
	}
	urls := []string{first.URL, second.URL, s.url}
	for _, url := range urls {
		if err := execute(url, "postgres", "CREATE EXTENSION pg_prewarm; SELECT pg_prewarm('pgbench_accounts', 'read'), pg_prewarm('pgbench_accounts_pkey', 'read')"); err != nil {
			return nil, err
		}
		if err := expect(context.Background(), url, "SELECT pg_table_size('pgbench_accounts') > pg_size_bytes(current_setting('shared_buffers'))"); err != nil {
			return nil, err
		}
	}
	tps, p99, err := b.runInTurn(urls, "--select-only", "--client=8")
	if err != nil {
		return nil, err
	}
	named := func(unit string, e schemas.Endpoint) string {
		return fmt.Sprintf("pgbench -S -c 8, warm (%s), %s", e.DataDir, unit)
	}
	return []row{
		{measure: named("tps", first), baseline: loneStock, ours: tps[0], theirs: tps[2], atLeast: 0.9, aim: 1},
		{measure: named("p99 ms", first), baseline: loneStock, ours: p99[0], theirs: p99[2]},
		{measure: named("tps", second), baseline: loneStock, ours: tps[1], theirs: tps[2]},
		{measure: named("p99 ms", second), baseline: loneStock, ours: p99[1], theirs: p99[2]},
	}, nil
}
