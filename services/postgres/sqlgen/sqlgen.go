// Package sqlgen runs a seeded workload for tests: concurrent DDL, DML, row locks,
// savepoints, aborts and vacuums, on tables that have every built-in kind of index.
//
// A seed fixes what each session sends. How the sessions interleave is left to the server.
package sqlgen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	seedsVariable = "VARVE_SEEDS"
	sessions      = 4
)

// conflicts are the SQLSTATEs with which one session may lose to another: a duplicate
// key, a serialization failure, a deadlock and a lock timeout, which a race in the
// server can report as a cancellation.
var conflicts = []string{"23505", "40001", "40P01", "55P03", "57014"}

// Seeds returns the seeds to try: 1, or those in VARVE_SEEDS, such as "7" or "1-50".
func Seeds(t testing.TB) (seeds []uint64) {
	t.Helper()
	text := os.Getenv(seedsVariable)
	if text == "" {
		return []uint64{1}
	}
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, errFirst := strconv.ParseUint(from, 10, 16)
	last, errLast := strconv.ParseUint(to, 10, 16)
	if errFirst != nil || errLast != nil || last < first {
		t.Fatalf("%s is %q: give a seed or a range, such as 7 or 1-50", seedsVariable, text)
	}
	for seed := first; seed <= last; seed++ {
		seeds = append(seeds, seed)
	}
	return seeds
}

// Run has four sessions each try the given number of steps, in the schema "sqlgen" of
// the database at url. It makes the schema if need be, so a later Run goes on from
// this one. It leaves no transaction open or prepared.
func Run(t testing.TB, url string, seed uint64, steps int) {
	t.Helper()
	first := connect(t, url)
	defer first.Close(t.Context())
	if value(t, first, "SELECT to_regnamespace('sqlgen') IS NULL") == "t" {
		value(t, first, schema())
	}
	canPrepare := value(t, first, fmt.Sprintf("SELECT current_setting('max_prepared_transactions')::int >= %d", sessions)) == "t"

	var group sync.WaitGroup
	var failures [sessions]error
	for i := range sessions {
		conn := connect(t, url)
		defer conn.Close(t.Context())
		g := &generator{Rand: rand.New(rand.NewPCG(seed, uint64(i))), session: i, canPrepare: canPrepare}
		group.Go(func() { failures[i] = g.run(t.Context(), conn, steps) })
	}
	group.Wait()
	if err := errors.Join(failures[:]...); err != nil {
		t.Fatalf("with %s=%d: %v", seedsVariable, seed, err)
	}
}

func (g *generator) run(ctx context.Context, conn *pgconn.PgConn, steps int) error {
	if err := send(ctx, conn, "SET lock_timeout = '200ms'", "SET deadlock_timeout = '20ms'"); err != nil {
		return err
	}
	for range steps {
		err := send(ctx, conn, g.step()...)
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && slices.Contains(conflicts, refusal.Code) {
			err = send(ctx, conn, "ROLLBACK")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func send(ctx context.Context, conn *pgconn.PgConn, statements ...string) error {
	for _, statement := range statements {
		if err := conn.Exec(ctx, statement).Close(); err != nil {
			return fmt.Errorf("%s: %w", statement, err)
		}
	}
	return nil
}

func connect(t testing.TB, url string) *pgconn.PgConn {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	value(t, conn, "SET search_path = sqlgen; SET jit = off; SET max_parallel_workers_per_gather = 0")
	return conn
}

// value returns the first column of the last statement's rows, a line for each.
func value(t testing.TB, conn *pgconn.PgConn, sql string) string {
	t.Helper()
	results, err := conn.Exec(t.Context(), sql).ReadAll()
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	var lines []string
	for _, row := range results[len(results)-1].Rows {
		lines = append(lines, string(row[0]))
	}
	return strings.Join(lines, "\n")
}
