package main

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const waitLimit = 2 * time.Minute

func (b bench) pgbench(url string, args ...string) ([]byte, error) {
	out, err := exec.Command(b.install.Program("pgbench"), append(args, url)...).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("pgbench: %w\n%s", err, out)
	}
	return out, nil
}

func (b bench) load(url string, scale int) error {
	_, err := b.pgbench(url, "--initialize", "--quiet", fmt.Sprint("--scale=", scale))
	return err
}

var tpsLine = regexp.MustCompile(`(?m)^tps = (\S+)`)

func (b bench) tps(url string, args ...string) (float64, error) {
	out, err := b.pgbench(url, append(args, "--no-vacuum", fmt.Sprint("--time=", int(b.period.Seconds())))...)
	if err != nil {
		return 0, err
	}
	match := tpsLine.FindSubmatch(out)
	if match == nil {
		return 0, fmt.Errorf("pgbench gave no tps:\n%s", out)
	}
	return strconv.ParseFloat(string(match[1]), 64)
}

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

// expect runs a query that must answer true, on a new connection.
func expect(ctx context.Context, url, query string) error {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	var holds bool
	if err := conn.QueryRow(ctx, query).Scan(&holds); err != nil || holds {
		return err
	}
	return fmt.Errorf("%s: false", query)
}

func await(url, query string) error {
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	return rest.Retry(ctx, func() error { return expect(ctx, url, query) })
}
