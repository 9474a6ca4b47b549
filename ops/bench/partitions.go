package main

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
)

// partitionCosts is what one load cost a tenant's partitions, in MiB.
type partitionCosts struct {
	logged, stored    samples
	received, decoded samples // One for each partition.
}

// measurePartitionWAL gives the same load to a tenant of 1 partition and to one of 8.
func measurePartitionWAL(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		var costs [2]partitionCosts
		for i, count := range []int{1, 8} {
			if costs[i], err = b.loadPartitions(cli, count); err != nil {
				return err
			}
			rows = append(rows,
				row{measure: fmt.Sprintf("WAL received by each of %d partitions, MiB", count), baseline: "WAL written", ours: costs[i].received, theirs: costs[i].logged},
				row{measure: fmt.Sprintf("WAL decoded by each of %d partitions, MiB", count), baseline: "WAL written", ours: costs[i].decoded, theirs: costs[i].logged})
		}
		rows = append(rows, row{measure: "stored by all 8 partitions, MiB", baseline: "by 1", ours: costs[1].stored, theirs: costs[0].stored})
		return nil
	})
	return rows, err
}

func (b bench) loadPartitions(cli harness.CLI, count int) (costs partitionCosts, err error) {
	name := fmt.Sprint("of", count)
	before, err := pageserverCounters(cli, partitionLine)
	if err != nil {
		return costs, err
	}
	if err := cli.Do("tenant", "create", name, "--partitions", fmt.Sprint(count)); err != nil {
		return costs, err
	}
	if err := b.writeAndSettle(cli, name); err != nil {
		return costs, err
	}
	after, err := pageserverCounters(cli, partitionLine)
	if err != nil {
		return costs, err
	}
	for index := range count {
		grown := func(what string) float64 {
			key := fmt.Sprint(what, index)
			return (after[key] - before[key]) / (1 << 20)
		}
		costs.received, costs.decoded = append(costs.received, grown("received")), append(costs.decoded, grown("decoded"))
	}
	main, err := harness.JSON[schemas.Branch](cli, "branch", "show", name+"/main")
	if err != nil || main.StoredSize == nil {
		return costs, errors.Join(err, fmt.Errorf("the stored size is unknown: %s", main.Warning))
	}
	costs.logged, costs.stored = samples{float64(main.LSN-main.StartLSN) / (1 << 20)}, samples{float64(*main.StoredSize) / (1 << 20)}
	return costs, nil
}

// writeAndSettle runs pgbench, and returns once every partition has stored its WAL.
func (b bench) writeAndSettle(cli harness.CLI, name string) error {
	endpoint, err := startEndpoint(cli, name+"/main")
	if err != nil {
		return err
	}
	if err := b.load(endpoint.URL, 5); err != nil {
		return err
	}
	if _, err := b.pgbench(endpoint.URL, "--no-vacuum", "--client=4", "--transactions=1000"); err != nil {
		return err
	}
	// A branch at the head waits for each partition to ingest that far, and to commit.
	return errors.Join(cli.Do("endpoint", "stop", name+"/main"), cli.Do("branch", "create", name+"/head"))
}

// partitionLine gives names such as received3.
var partitionLine = regexp.MustCompile(`(?m)^varve_pageserver_partition_(\w+)_bytes_total\{.*partition="(\d+)".*\} (\S+)$`)
