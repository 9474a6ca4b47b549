package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
)

const (
	smallScale   = 10
	branchAndUse = "branch, start and first query"
)

// measureBranching times what a user does: branch create, and a lookup by key through its URL.
func measureBranching(b bench) (rows []row, err error) {
	err = b.withStockHome(func(s stock) error {
		return b.withCluster(func(cli harness.CLI) error {
			return b.withCluster(func(noFUSE harness.CLI) (err error) {
				rows, err = b.compareStarts(s, cli, noFUSE)
				return err
			}, "VARVE_FUSE=off")
		})
	})
	return rows, err
}

func (b bench) compareStarts(s stock, cli, noFUSE harness.CLI) ([]row, error) {
	small, errSmall := b.branchTimer(cli, "small", smallScale)
	large, errLarge := b.branchTimer(cli, "large", b.largeScale)
	copied, errCopied := b.branchTimer(noFUSE, "small", smallScale)
	plain, errPlain := s.startTimer()
	if err := errors.Join(errSmall, errLarge, errCopied, errPlain); err != nil {
		return nil, err
	}
	ms, err := interleave(2*b.rounds, small, large, copied, plain)
	if err != nil {
		return nil, err
	}
	const pgCtl = "pg_ctl -w start and a query"
	return []row{
		{measure: branchAndUse + ", ms", baseline: pgCtl, ours: ms[0], theirs: ms[3], atMost: 4, aim: 2},
		{measure: fmt.Sprintf("%s at scale %d, ms", branchAndUse, b.largeScale), baseline: fmt.Sprint("the same at scale ", smallScale), ours: ms[1], theirs: ms[0], atMost: 1.25, aim: 1},
		{measure: branchAndUse + " without FUSE, ms", baseline: pgCtl, ours: ms[2], theirs: ms[3]},
	}, nil
}

// measureCrowd takes two clusters, so that what the branches cost a whole cluster counts too.
func measureCrowd(b bench) (rows []row, err error) {
	err = b.withCluster(func(crowded harness.CLI) error {
		return b.withCluster(func(empty harness.CLI) error {
			among, errAmong := b.branchTimer(crowded, "bench", smallScale)
			alone, errAlone := b.branchTimer(empty, "bench", smallScale)
			if err := errors.Join(errAmong, errAlone, addBranches(crowded, "bench", b.branches)); err != nil {
				return err
			}
			ms, err := interleave(2*b.rounds, among, alone)
			if err == nil {
				rows = []row{{measure: fmt.Sprintf("%s among %d branches, ms", branchAndUse, b.branches), baseline: "the same among none", ours: ms[0], theirs: ms[1], atMost: 1.25, aim: 1}}
			}
			return err
		})
	})
	return rows, err
}

func addBranches(cli harness.CLI, tenant string, count int) error {
	return severalAtOnce(count, func(i int) error { return cli.Do("branch", "create", fmt.Sprint(tenant, "/crowd", i)) })
}

func severalAtOnce(count int, do func(i int) error) error {
	group, ctx := errgroup.WithContext(context.Background())
	group.SetLimit(4)
	for i := 0; i < count && ctx.Err() == nil; i++ {
		group.Go(func() error { return do(i) })
	}
	return group.Wait()
}

func lookUp(url string, round, scale int) error {
	return expect(context.Background(), url, fmt.Sprint("SELECT abalance = 0 FROM pgbench_accounts WHERE aid = ", round*77777%(scale*100000)+1))
}

// branchTimer loads a tenant, and returns a function that times one more branch of it.
func (b bench) branchTimer(cli harness.CLI, tenant string, scale int) (func() (float64, error), error) {
	if _, err := b.loadedEndpoint(cli, tenant, scale); err != nil {
		return nil, err
	}
	round := 0
	return func() (float64, error) {
		round++
		name, began := fmt.Sprint(tenant, "/round", round), time.Now()
		branch, err := harness.JSON[schemas.Branch](cli, "branch", "create", name)
		if err == nil {
			err = lookUp(branch.URL, round, scale)
		}
		if err != nil {
			return 0, err
		}
		return milliseconds(time.Since(began)), cli.Do("endpoint", "stop", name)
	}, cli.Do("endpoint", "stop", tenant+"/main")
}

// startTimer loads a server, and returns a function that times one more start of it.
func (s stock) startTimer() (func() (float64, error), error) {
	host, port, err := freeAddress()
	if err = errors.Join(err, s.initdb()); err != nil {
		return nil, err
	}
	s.url = stockURL(net.JoinHostPort(host, port))
	session := func(use func() error) (float64, error) {
		began, data := time.Now(), "--pgdata="+s.home.Inside(primary)
		if err := s.tool("pg_ctl", "start", "--wait", data, "--log="+s.home.Inside("log"), "--options=-k '' -h "+host+" -p "+port); err != nil {
			return 0, err
		}
		err := use()
		return milliseconds(time.Since(began)), errors.Join(err, s.tool("pg_ctl", "stop", "--wait", data))
	}
	_, err = session(func() error { return s.loadAndSettle(smallScale) })
	round := 0
	return func() (float64, error) {
		round++
		return session(func() error { return lookUp(s.url, round, smallScale) })
	}, err
}
