package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

const (
	noiseRows   = 100_000 // Of 500 random bytes: about 60 MiB.
	churnFactor = 10
	// Each update changes one row in so many. That fits in a page's spare room, so the
	// table does not grow.
	churnSlices = 16
)

// noisy is a tenant that keeps no history, with a table that does not compress.
type noisy struct {
	cli        harness.CLI
	name       string
	pageserver string  // Its URL.
	depths     samples // Layers visited per read, in each scan.
}

// measureCompaction rewrites one tenant's table many times over. A twin stays as both
// were at first, so that their scans can take turns.
func measureCompaction(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		c, twin := &noisy{cli: cli, name: "churned"}, &noisy{cli: cli, name: "twin"}
		if err := errors.Join(c.create(), twin.create()); err != nil {
			return err
		}
		rows, err = c.compareWith(twin, b.rounds)
		return err
	})
	return rows, err
}

func (c *noisy) create() error {
	if err := c.cli.Do("tenant", "create", c.name); err != nil {
		return err
	}
	if err := c.cli.Do("tenant", "set", c.name, "pitr=0", "gc_horizon=0"); err != nil {
		return err
	}
	tenant, err := harness.JSON[schemas.Tenant](c.cli, "tenant", "show", c.name)
	if err != nil {
		return err
	}
	status, err := harness.JSON[local.Status](c.cli, "status")
	if err != nil {
		return err
	}
	c.pageserver = status.Processes[slices.IndexFunc(status.Processes, func(p local.ProcessStatus) bool {
		return p.Role == schemas.RolePageserver && p.ID == tenant.Partitions[0].Node
	})].API
	return c.session(func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, fmt.Sprintf(`CREATE EXTENSION pgcrypto;
			CREATE TABLE noise WITH (fillfactor = 90) AS SELECT id, gen_random_bytes(500) AS body FROM generate_series(1, %d) id`, noiseRows))
		return err
	})
}

func (c *noisy) compareWith(twin *noisy, rounds int) ([]row, error) {
	if err := errors.Join(c.compact(), twin.compact()); err != nil {
		return nil, err
	}
	before, err := c.counters()
	if err != nil {
		return nil, err
	}
	size, err := c.churn()
	if err != nil {
		return nil, err
	}
	if _, err := c.scan(); err != nil {
		return nil, err
	}
	if err := c.compact(); err != nil {
		return nil, err
	}
	scans, err := interleave(rounds, c.scan, twin.scan)
	if err != nil {
		return nil, err
	}
	after, err := c.counters()
	if err != nil {
		return nil, err
	}
	tenant, err := harness.JSON[schemas.Tenant](c.cli, "tenant", "show", c.name)
	if err != nil || tenant.StoredSize == nil {
		return nil, errors.Join(err, fmt.Errorf("the stored size is unknown: %s", tenant.Warning))
	}
	mebibytes := func(names ...string) (total samples) {
		total = samples{0}
		for _, name := range names {
			total[0] += (after[name] - before[name]) / (1 << 20)
		}
		return total
	}
	return []row{
		{measure: "stored after updates of 10x the size, MiB", baseline: "the database", ours: samples{float64(*tenant.StoredSize) / (1 << 20)}, theirs: samples{size / (1 << 20)}, atMost: 1.5},
		{measure: "cold scan after those and compaction, ms", baseline: "at first", ours: scans[0], theirs: scans[1], atMost: 1.5},
		{measure: "layers written meanwhile, MiB", baseline: "WAL ingested", ours: mebibytes("flushed_bytes", "compacted_bytes"), theirs: mebibytes("ingested_bytes")},
		{measure: "layers visited per read, before that compaction", baseline: "at first", ours: c.depths[:1], theirs: twin.depths},
		{measure: "layers visited per read, after it", baseline: "at first", ours: c.depths[1:], theirs: twin.depths},
	}, nil
}

// session runs use on an endpoint that has just started, and stops that afterwards.
func (c *noisy) session(use func(context.Context, *pgx.Conn) error) error {
	endpoint, err := startEndpoint(c.cli, c.name+"/main")
	if err != nil {
		return err
	}
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, endpoint.URL)
	if err != nil {
		return err
	}
	return errors.Join(use(ctx, conn), conn.Close(ctx), c.cli.Do("endpoint", "stop", c.name+"/main"))
}

// churn returns the database's size, once updates have logged churnFactor times as much.
func (c *noisy) churn() (size float64, err error) {
	err = c.session(func(ctx context.Context, conn *pgx.Conn) error {
		var start string
		err := conn.QueryRow(ctx, "SELECT pg_current_wal_lsn()::text, pg_database_size(current_database())").Scan(&start, &size)
		for slice, logged := 0, 0.0; err == nil && logged < churnFactor*size; slice++ {
			if _, err = conn.Exec(ctx, "UPDATE noise SET body = gen_random_bytes(500) WHERE id % $1 = $2", churnSlices, slice%churnSlices); err == nil {
				err = conn.QueryRow(ctx, "SELECT (pg_current_wal_lsn() - $1::text::pg_lsn)::float8", start).Scan(&logged)
			}
		}
		return err
	})
	return size, err
}

func (c *noisy) compact() error {
	// An endpoint starts only once the pageserver has all the WAL before it.
	if err := c.session(func(context.Context, *pgx.Conn) error { return nil }); err != nil {
		return err
	}
	return c.cli.Do("tenant", "compact", c.name)
}

// scan times a read of the table by an endpoint that has none of its pages.
func (c *noisy) scan() (ms float64, err error) {
	err = c.session(func(ctx context.Context, conn *pgx.Conn) error {
		before, err := c.counters()
		if err != nil {
			return err
		}
		began, count := time.Now(), 0
		if err := conn.QueryRow(ctx, "SELECT count(*) FROM noise").Scan(&count); err != nil || count != noiseRows {
			return errors.Join(err, fmt.Errorf("a scan found %d of %d rows", count, noiseRows))
		}
		ms = time.Since(began).Seconds() * 1000
		after, err := c.counters()
		c.depths = append(c.depths, (after["layer_visits"]-before["layer_visits"])/(after["reads"]-before["reads"]))
		return err
	})
	return ms, err
}

func (c *noisy) counters() (map[string]float64, error) {
	counters := map[string]float64{}
	return counters, addCounters(counters, c.pageserver, counterLine)
}
