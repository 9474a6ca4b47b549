package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/ops/internal/harness"
)

const (
	// Read-ahead stays within a file, so the first read of each table has to ask a pageserver.
	stallTables = 600
	stallPause  = 20 * time.Millisecond // Between two reads, and between two commits.
	// settleReads are more than could have been answered before a disturbance began.
	settleReads = 10
)

// stallMeter times a reader that has no page cached, beside a writer, on a tenant's main branch.
type stallMeter struct {
	cli    harness.CLI
	branch string
	tables int
	reads  atomic.Int64
	load   context.Context // Ends if a query of the present measurement fails.
}

// newStallMeter creates the tenant, with flags for `varve tenant create`.
func newStallMeter(cli harness.CLI, tenant string, flags ...string) (*stallMeter, error) {
	m := &stallMeter{cli: cli, branch: tenant + "/main"}
	if err := cli.Do(append([]string{"tenant", "create", tenant}, flags...)...); err != nil {
		return nil, err
	}
	return m, m.addTables()
}

// addTables lets the reader go on for stallTables more reads.
func (m *stallMeter) addTables() error {
	endpoint, err := startEndpoint(m.cli, m.branch)
	if err != nil {
		return err
	}
	m.tables += stallTables
	return repeatSQL(context.Background(), endpoint.URL, func(conn *pgx.Conn) (bool, error) {
		_, err := conn.Exec(context.Background(), fmt.Sprintf(`CREATE TABLE IF NOT EXISTS written (body text); DO $$ BEGIN FOR i IN %d..%d LOOP
			EXECUTE format('CREATE TABLE cold_%%s WITH (autovacuum_enabled = off) AS SELECT %%1$s AS n', i); END LOOP; END $$`, m.tables-stallTables+1, m.tables))
		return false, err
	})
}

// longestDuring restarts the endpoint, and returns the longest that one read took from just
// before disturb to just after it. It fails if any query does.
func (m *stallMeter) longestDuring(disturb func() error) (ms float64, err error) {
	if err := m.cli.Do("endpoint", "stop", m.branch); err != nil {
		return 0, err
	}
	endpoint, err := startEndpoint(m.cli, m.branch)
	if err != nil {
		return 0, err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	var (
		group   *errgroup.Group
		longest time.Duration
	)
	group, m.load = errgroup.WithContext(ctx)
	m.reads.Store(0)
	group.Go(func() error { return repeatSQL(m.load, endpoint.URL, commitRow) })
	group.Go(func() error {
		return repeatSQL(m.load, endpoint.URL, func(conn *pgx.Conn) (bool, error) {
			took, err := m.readCold(conn, int(m.reads.Load())+1)
			if m.reads.Add(1) > settleReads { // The first ones also fetch the catalogs.
				longest = max(longest, took)
			}
			return true, err
		})
	})
	for _, stage := range []func() error{m.awaitReads, disturb, m.awaitReads} {
		if err == nil {
			err = stage()
		}
	}
	stop()
	err = errors.Join(err, group.Wait())
	return milliseconds(longest), err
}

// awaitReads returns once reads go on. It is for use within longestDuring.
func (m *stallMeter) awaitReads() error {
	ctx, cancel := context.WithTimeout(m.load, waitLimit)
	defer cancel()
	for goal := m.reads.Load() + settleReads; m.reads.Load() < goal; time.Sleep(stallPause) {
		if ctx.Err() != nil {
			return fmt.Errorf("the cold reader has stopped: %w", context.Cause(ctx))
		}
	}
	return nil
}

func (m *stallMeter) readCold(conn *pgx.Conn, table int) (time.Duration, error) {
	if table > m.tables {
		return 0, fmt.Errorf("all %d cold tables have been read", m.tables)
	}
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	began, n := time.Now(), 0
	err := conn.QueryRow(ctx, fmt.Sprint("SELECT n FROM cold_", table), pgx.QueryExecModeSimpleProtocol).Scan(&n)
	if err == nil && n != table {
		err = fmt.Errorf("cold_%d holds %d", table, n)
	}
	return time.Since(began), err
}

func commitRow(conn *pgx.Conn) (bool, error) {
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	_, err := conn.Exec(ctx, "INSERT INTO written VALUES (repeat('x', 1000))")
	return true, err
}

// repeatSQL calls step on one connection while it asks for more, and until ctx ends.
func repeatSQL(ctx context.Context, url string, step func(*pgx.Conn) (more bool, err error)) error {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(context.Background())
	for more := true; more && err == nil && ctx.Err() == nil; time.Sleep(stallPause) {
		more, err = step(conn)
	}
	return err
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
