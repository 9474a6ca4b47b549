package main

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const waitLimit = 2 * time.Minute

func startEndpoint(cli harness.CLI, branch string) (schemas.Endpoint, error) {
	return harness.JSON[schemas.Endpoint](cli, "endpoint", "start", branch)
}

// loadedTenant creates a tenant with pgbench's tables, and leaves its endpoint stopped.
func (b bench) loadedTenant(cli harness.CLI, name string, scale int) error {
	if err := cli.Do("tenant", "create", name); err != nil {
		return err
	}
	endpoint, err := startEndpoint(cli, name+"/main")
	if err != nil {
		return err
	}
	if err := b.load(endpoint.URL, scale); err != nil {
		return err
	}
	return cli.Do("endpoint", "stop", name+"/main")
}

// loadedEndpoint is loadedTenant, with an endpoint that has started from storage, and so
// after the pageserver has the whole load.
func (b bench) loadedEndpoint(cli harness.CLI, name string, scale int) (schemas.Endpoint, error) {
	if err := b.loadedTenant(cli, name, scale); err != nil {
		return schemas.Endpoint{}, err
	}
	return startEndpoint(cli, name+"/main")
}

// answer runs a query of one value, on a new connection.
func answer[T any](url, query string) (T, error) {
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	return answerWithin[T](ctx, url, query)
}

func answerWithin[T any](ctx context.Context, url, query string) (value T, err error) {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return value, err
	}
	defer conn.Close(ctx)
	err = conn.QueryRow(ctx, query).Scan(&value)
	return value, err
}

// expect runs a query that must answer true, on a new connection.
func expect(ctx context.Context, url, query string) error {
	if holds, err := answerWithin[bool](ctx, url, query); err != nil || holds {
		return err
	}
	return fmt.Errorf("%s: false", query)
}

func await(url, query string) error {
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	return rest.Retry(ctx, func() error { return expect(ctx, url, query) })
}
