package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// load repeats a step on its own connections until it is stopped, and connects again after a failure.
type load struct {
	t      *testing.T
	url    atomic.Pointer[string]
	done   atomic.Int64
	cancel context.CancelFunc
	ended  sync.WaitGroup

	mu       sync.Mutex
	failures int
	first    error
}

func (l *load) begin(t *testing.T, url string, clients int, pause time.Duration, step func(context.Context, *pgx.Conn) error) {
	ctx, cancel := context.WithCancel(context.Background())
	l.t, l.cancel = t, cancel
	l.url.Store(&url)
	t.Cleanup(l.stop)
	for range clients {
		l.ended.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
				if err := l.session(ctx, pause, step); ctx.Err() == nil {
					l.mu.Lock()
					if l.failures++; l.first == nil {
						l.first = err
					}
					l.mu.Unlock()
				}
			}
		})
	}
	l.advance()
}

func (l *load) session(ctx context.Context, pause time.Duration, step func(context.Context, *pgx.Conn) error) error {
	conn, err := pgx.Connect(ctx, *l.url.Load())
	if err != nil {
		return err
	}
	defer conn.Close(context.Background())
	for ; ctx.Err() == nil; time.Sleep(pause) {
		// Ending the context would send a cancel request, after which PostgreSQL reports
		// a commit that the quorum may lack. So a stop closes the socket instead.
		release := context.AfterFunc(ctx, func() { conn.PgConn().Conn().Close() })
		err := step(context.Background(), conn)
		release()
		if err != nil {
			return err
		}
		l.done.Add(1)
	}
	return nil
}

// advance waits until some more steps have succeeded.
func (l *load) advance() {
	l.t.Helper()
	goal := l.done.Load() + 20
	eventually(l.t, "the load goes on", func() bool { return l.done.Load() >= goal })
}

func (l *load) stop() {
	l.cancel()
	l.ended.Wait()
}

// requireUndisturbed stops the load, and fails if a query failed or a connection dropped.
func (l *load) requireUndisturbed() {
	l.t.Helper()
	l.stop()
	if l.failures > 0 {
		l.t.Fatalf("%d failures, the first: %v", l.failures, l.first)
	}
}

// ledger commits numbered rows, and records each commit that was acknowledged.
type ledger struct {
	load
	next         atomic.Int64
	acknowledged []int64
}

func startLedger(t *testing.T, url string) *ledger {
	run(t, url, "DROP TABLE IF EXISTS ledger", "CREATE TABLE ledger (id bigint PRIMARY KEY, body text)")
	l := &ledger{}
	l.begin(t, url, 3, 5*time.Millisecond, func(ctx context.Context, conn *pgx.Conn) error {
		id := l.next.Add(1)
		if _, err := conn.Exec(ctx, "INSERT INTO ledger VALUES ($1::bigint, repeat(md5($1::bigint::text), 20))", id); err != nil {
			return err
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.acknowledged = append(l.acknowledged, id)
		return nil
	})
	return l
}

// resume follows the branch to its endpoint, and waits for more commits.
func (l *ledger) resume(c *cluster, branch string) {
	l.t.Helper()
	url := c.endpoint(branch).URL
	l.url.Store(&url)
	l.advance()
}

// verify restarts the branch from storage, and requires every acknowledged commit.
func (l *ledger) verify(c *cluster, branch string) {
	l.t.Helper()
	l.stop()
	url := c.restart(branch)
	found := ask[int](l.t, url, "SELECT count(*) FROM ledger JOIN unnest($1::bigint[]) AS u (id) USING (id) WHERE body = repeat(md5(id::text), 20)", l.acknowledged)
	equal(l.t, "acknowledged commits found", found, len(l.acknowledged))
	amcheck(l.t, url)
}

// Read-ahead stays within a file, so the first read of each cold table has to ask a pageserver.
const coldTables = 1000

// coldEndpoint makes the tables of startColdReads, and starts shop/main with none of their pages.
func coldEndpoint(c *cluster) string {
	run(c.t, c.endpoint("shop/main").URL, fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
		EXECUTE format('CREATE TABLE IF NOT EXISTS cold_%%s WITH (autovacuum_enabled = off) AS SELECT %%1$s AS n', i); END LOOP; END $$`, coldTables))
	return c.restart("shop/main")
}

func startColdReads(t *testing.T, url string) *load {
	l, table := &load{}, 0
	l.begin(t, url, 1, 30*time.Millisecond, func(ctx context.Context, conn *pgx.Conn) error {
		if table++; table > coldTables {
			return fmt.Errorf("all %d cold tables have been read", coldTables)
		}
		if table > coldTables/2 {
			time.Sleep(2 * patience / coldTables) // The second half outlasts any wait.
		}
		if table > coldTables*4/5 {
			time.Sleep(time.Second) // And the last fifth a whole rolling restart.
		}
		var n int
		if err := conn.QueryRow(ctx, fmt.Sprint("SELECT n FROM cold_", table), pgx.QueryExecModeSimpleProtocol).Scan(&n); err != nil || n == table {
			return err
		}
		return fmt.Errorf("cold_%d holds %d", table, n)
	})
	return l
}

func scrape(t *testing.T, api string) string {
	t.Helper()
	response, err := http.Get(api + "/metrics")
	must(t, err)
	defer response.Body.Close()
	equal(t, api+"/metrics", response.StatusCode, http.StatusOK)
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return string(text)
}

var pagesMetric = regexp.MustCompile(`(?m)^varve_pageserver_pages\S* (\S+)$`)

// requireColdReads waits for more reads, and requires that the pageserver answered them.
// An endpoint without FUSE has every page, so an ordinary user who lacks it gets only the first check.
func requireColdReads(c *cluster, reads *load, pageserver schemas.NodeID) {
	c.t.Helper()
	api := c.process(schemas.RolePageserver, pageserver).API
	served := func() (pages float64) {
		if match := pagesMetric.FindStringSubmatch(scrape(c.t, api)); match != nil {
			pages, _ = strconv.ParseFloat(match[1], 64)
		}
		return pages
	}
	before := served()
	reads.advance()
	if pages := served() - before; pages < 15 && (os.Geteuid() == 0 || c.hasFUSE()) {
		c.t.Fatalf("pageserver %d served %v pages for 20 reads, so they were not cold", pageserver, pages)
	}
}
