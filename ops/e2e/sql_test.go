package e2e

import (
	"context"
	"os/exec"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func connect(t *testing.T, url string) *pgx.Conn {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, url)
	must(t, err)
	t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

// run sends each statement by itself.
func run(t *testing.T, url string, statements ...string) {
	t.Helper()
	conn := connect(t, url)
	defer conn.Close(t.Context())
	for _, statement := range statements {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		_, err := conn.Exec(ctx, statement)
		cancel()
		if err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
	}
}

func ask[T any](t *testing.T, url, query string, args ...any) (answer T) {
	t.Helper()
	conn := connect(t, url)
	defer conn.Close(t.Context())
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if err := conn.QueryRow(ctx, query, args...).Scan(&answer); err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	return answer
}

// tool runs one of PostgreSQL's client programs, which must succeed.
func tool(t *testing.T, name string, args ...string) string {
	t.Helper()
	install := pgtest.Install(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	out, err := exec.CommandContext(ctx, install.Program(name), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
	return string(out)
}

func amcheck(t *testing.T, url string) {
	t.Helper()
	tool(t, "pg_amcheck", "--install-missing", "--heapallindexed", "--exclude-table=cold_*", url) // The cold reads check those.
}

// waitingCommits counts the sessions whose commit waits for the quorum.
func waitingCommits(t *testing.T, url string) int {
	return ask[int](t, url, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
}
