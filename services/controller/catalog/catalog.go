// Package catalog is the record of what exists and where it belongs, kept in PostgreSQL.
//
// Every change is one database transaction. One made for a workflow names its claim,
// and is refused as stale unless the claim is in the phase that the change belongs to.
// Made twice, a change has the effect of being made once.
package catalog

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/migrations"
)

const (
	maxConnections = 16
	connectTimeout = 5 * time.Second
)

// Catalog is a pool of connections to the catalog.
type Catalog struct {
	pool  *pgxpool.Pool
	guard guard
	locks *locks
}

// querier is the pool or a transaction.
type querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// Open does not connect yet, so it succeeds while the catalog is down.
func Open(ctx context.Context, url schemas.Secret) (*Catalog, error) {
	config, err := pgxpool.ParseConfig(string(url))
	if err != nil {
		// The cause quotes the URL, which holds a password.
		return nil, schemas.Errorf(schemas.CodeInvalid, "the catalog's URL is malformed: write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE")
	}
	config.MaxConns = maxConnections
	config.ConnConfig.ConnectTimeout = connectTimeout
	// A paused process must not keep a partition's row locked for ever.
	config.ConnConfig.RuntimeParams["idle_in_transaction_session_timeout"] = "10s"
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, explain(err)
	}
	return &Catalog{pool: pool, locks: newLocks(config.ConnConfig)}, nil
}

// Close ends the connections.
func (c *Catalog) Close() {
	c.locks.close()
	c.pool.Close()
}

// Ping fails unless the catalog answers and has been migrated.
func (c *Catalog) Ping(ctx context.Context) error {
	_, err := c.pool.Exec(ctx, `SELECT FROM nodes LIMIT 0`)
	return explain(err)
}

// Migrate brings the schema up to date. It refuses one that is newer than this program.
func (c *Catalog) Migrate(ctx context.Context) error {
	db := stdlib.OpenDBFromPool(c.pool)
	defer db.Close()
	locker, err := lock.NewPostgresSessionLocker(lock.WithLockTimeout(1, 300))
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectPostgres, db, migrations.Files, goose.WithSessionLocker(locker))
	if err != nil {
		return err
	}
	if _, err := provider.Up(ctx); err != nil {
		return explain(err)
	}
	current, known, err := provider.GetVersions(ctx)
	if err == nil && current > known {
		return schemas.Errorf(schemas.CodeConflict, "the catalog's schema is version %d, and this program knows only %d: run a newer Varve", current, known)
	}
	return explain(err)
}

// transact commits what change does, unless it fails.
func (c *Catalog) transact(ctx context.Context, change func(pgx.Tx) error) error {
	return explain(pgx.BeginFunc(ctx, c.pool, change))
}

// explain gives a code to an error from the database. One that has a code keeps it.
func explain(err error) error {
	if _, coded := errors.AsType[*schemas.Error](err); coded || err == nil {
		return err
	}
	return schemas.Errorf(schemas.CodeUnavailable, "the catalog failed (%w): see `varve status`", err)
}

// collect runs a query, and scans each of its rows.
func collect[T any](ctx context.Context, q querier, scan pgx.RowToFunc[T], sql string, args ...any) ([]T, error) {
	rows, err := q.Query(ctx, sql, args...)
	if err != nil {
		return nil, explain(err)
	}
	all, err := pgx.CollectRows(rows, scan)
	return all, explain(err)
}

// maxNamed bounds the names in an error. A query for them asks for one more.
const maxNamed = 10

// enumerate writes names for an error.
func enumerate[T any](names []T) string {
	if len(names) == 0 {
		return "none"
	}
	words := make([]string, 0, maxNamed)
	for _, name := range names[:min(len(names), maxNamed)] {
		words = append(words, fmt.Sprint(name))
	}
	if len(names) > maxNamed {
		return strings.Join(words, ", ") + " and more"
	}
	return strings.Join(words, ", ")
}
