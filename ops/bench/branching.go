package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
)

const smallScale, largeScale = 10, 100

// measureBranching times what a user does: branch create, endpoint start, and a lookup by key.
func measureBranching(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		var figures []func() (float64, error)
		for _, scale := range []int{largeScale, smallScale} {
			tenant, round := fmt.Sprint("scale", scale), 0
			if err := b.loadedTenant(cli, tenant, scale); err != nil {
				return err
			}
			// This one waits until the pageserver has the whole load, and is not timed.
			if err := cli.Do("branch", "create", tenant+"/settled"); err != nil {
				return err
			}
			figures = append(figures, func() (float64, error) {
				round++
				return timeBranch(cli, fmt.Sprint(tenant, "/round", round), round*77777%(scale*100000)+1)
			})
		}
		ms, err := interleave(2*b.rounds, figures...)
		if err == nil {
			rows = []row{{
				measure:  fmt.Sprintf("branch, start and first query at scale %d, ms", largeScale),
				baseline: fmt.Sprint("the same at scale ", smallScale), ours: ms[0], theirs: ms[1], atMost: 1.5,
			}}
		}
		return err
	})
	return rows, err
}

func timeBranch(cli harness.CLI, branch string, account int) (ms float64, err error) {
	began := time.Now()
	if err := cli.Do("branch", "create", branch); err != nil {
		return 0, err
	}
	endpoint, err := startEndpoint(cli, branch)
	if err != nil {
		return 0, err
	}
	if err := expect(context.Background(), endpoint.URL, fmt.Sprint("SELECT abalance = 0 FROM pgbench_accounts WHERE aid = ", account)); err != nil {
		return 0, err
	}
	return time.Since(began).Seconds() * 1000, cli.Do("endpoint", "stop", branch)
}
