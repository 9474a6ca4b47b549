package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

const (
	gapAllowance     = 250 // Milliseconds.
	timelinesToMove  = 1000
	setUpConcurrency = 16
)

// alternately returns a function that moves bench/main from safekeeper 3 to 4, then back, and so on.
func alternately(cli harness.CLI) func() error {
	sets := [2]string{"1,2,3", "1,2,4"}
	return func() error {
		sets[0], sets[1] = sets[1], sets[0]
		return cli.Do("migrate", "bench/main", "--safekeepers", sets[0])
	}
}

// measureMigrationGap has one client commit without a pause. Each undisturbed round lasts
// as long as the migration before it.
func measureMigrationGap(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		if err := b.loadedTenant(cli, "bench", 1); err != nil {
			return err
		}
		endpoint, err := startEndpoint(cli, "bench/main")
		if err != nil {
			return err
		}
		var took time.Duration
		move := alternately(cli)
		ms, err := interleave(2*b.rounds, func() (float64, error) {
			defer func(began time.Time) { took = time.Since(began) }(time.Now())
			return longestCommitGap(endpoint.URL, move)
		}, func() (float64, error) {
			return longestCommitGap(endpoint.URL, func() error { time.Sleep(took); return nil })
		})
		if err != nil {
			return err
		}
		const measure = "longest gap between commits in a change of safekeepers, ms"
		rows = []row{
			{measure: measure, baseline: "undisturbed", ours: ms[0], theirs: ms[1]},
			{measure: measure, baseline: fmt.Sprint("undisturbed + ", gapAllowance), ours: ms[0], theirs: samples{ms[1].median() + gapAllowance}, atMost: 1},
		}
		return nil
	})
	return rows, err
}

func longestCommitGap(url string, during func() error) (ms float64, err error) {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return 0, err
	}
	defer conn.Close(ctx)
	commit := func() error {
		_, err := conn.Exec(ctx, "INSERT INTO pgbench_history (aid) VALUES (1)")
		return err
	}
	if err := commit(); err != nil { // It reads cold pages, and is not timed.
		return 0, err
	}
	ended := make(chan error, 1)
	go func() { ended <- during() }()
	var longest time.Duration
	for err == nil && len(ended) == 0 {
		began := time.Now()
		err = commit()
		longest = max(longest, time.Since(began))
	}
	return longest.Seconds() * 1000, errors.Join(err, <-ended)
}

func measureMigrationRate(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		if err := cli.Do("tenant", "create", "bench"); err != nil {
			return err
		}
		move := alternately(cli)
		singly, err := interleave(2*b.rounds, func() (float64, error) { return timelinesPerSecond(1, move) })
		if err != nil {
			return err
		}
		if err := addIdleTimelines(cli.Dir, timelinesToMove-1); err != nil {
			return err
		}
		rate, err := timelinesPerSecond(timelinesToMove, func() error { return cli.Do("safekeeper", "migrate", "3", "--to", "4") })
		if err != nil {
			return err
		}
		nodes, err := harness.JSON[[]schemas.Safekeeper](cli, "safekeeper", "list")
		if err != nil || nodes[3].Timelines != timelinesToMove || nodes[3].Pending != 0 {
			return cmp.Or(err, fmt.Errorf("not every timeline has moved: %+v", nodes))
		}
		rows = []row{{
			measure:  fmt.Sprintf("timelines moved per second, of %d idle ones", timelinesToMove),
			baseline: "`varve migrate`, one at a time", ours: samples{rate}, theirs: singly[0],
		}}
		return nil
	})
	return rows, err
}

func timelinesPerSecond(count int, move func() error) (float64, error) {
	began := time.Now()
	err := move()
	return float64(count) / time.Since(began).Seconds(), err
}

// addIdleTimelines gives the catalog and main's safekeepers branches that have never been
// written. The pageserver is left out, for a commit of each would take minutes.
func addIdleTimelines(dir string, count int) error {
	ctx := context.Background()
	cluster, err := local.Open(dir)
	if err != nil {
		return err
	}
	db, err := catalog.Open(ctx, cluster.CatalogURL())
	if err != nil {
		return err
	}
	defer db.Close()
	timelines, err := addChildRows(ctx, cluster.CatalogURL(), db, count)
	if err != nil {
		return err
	}
	route, err := db.SafekeeperRoute(ctx, timelines[0].Configuration)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(setUpConcurrency)
	for _, l := range timelines {
		for _, node := range route.Nodes {
			group.Go(func() error {
				return safekeeper.New(node, cluster.Token).CreateTimeline(ctx, l.Ref, l.Origin, l.Configuration)
			})
		}
	}
	return group.Wait()
}

// addChildRows gives the catalog's one timeline children, and returns those.
func addChildRows(ctx context.Context, url schemas.Secret, db *catalog.Catalog, count int) ([]catalog.Timeline, error) {
	conn, err := pgx.Connect(ctx, string(url))
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	var tenant schemas.TenantID
	err = conn.QueryRow(ctx, `
		INSERT INTO timelines (tenant_id, id, name, state, parent_id, start_lsn, system_id, segment_size, sk_set, compute_node)
		SELECT tenant_id, gen_random_uuid(), 'idle' || n, state, id, start_lsn, system_id, segment_size, sk_set, compute_node
		FROM timelines, generate_series(1, $1::integer) n RETURNING tenant_id`, count).Scan(&tenant)
	if err != nil {
		return nil, err
	}
	timelines, err := db.Timelines(ctx, tenant)
	if err != nil {
		return nil, err
	}
	return timelines[1:], nil
}
