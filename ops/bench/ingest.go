package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"syscall"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
)

// ingestLoad logs about 200 MB of single-row inserts and updates, with two indexes.
const (
	ingestLoad = `CREATE TABLE loaded (id int PRIMARY KEY, bucket int, body text) WITH (autovacuum_enabled = off);
		CREATE INDEX ON loaded (bucket);
		INSERT INTO loaded SELECT id, hashint4(id) % 10000, md5(id::text) || repeat('x', 60) FROM generate_series(1, 450000) id;
		UPDATE loaded SET body = md5(body) WHERE id % 2 = 0`
	ingestCheck = "SELECT count(*) = 225000 FROM loaded WHERE length(body) = 32"
)

// measureIngest has an endpoint log a load while its pageserver is paused. Then a copy from
// before the load replays that WAL in crash recovery, and the pageserver ingests it.
func measureIngest(b bench) (rows []row, err error) {
	err = b.withStockHome(func(s stock) error {
		return b.withCluster(func(cli harness.CLI) error {
			h, err := newTenant(cli, "bench")
			var ours, theirs samples
			for round := 0; round < b.rounds && err == nil; round++ {
				var ingest, recovery float64
				ingest, recovery, err = s.ingestRound(cli, h, fmt.Sprint("round", round))
				ours, theirs = append(ours, ingest), append(theirs, recovery)
			}
			if err != nil {
				return err
			}
			memory, err := memoryRow(cli, "ingest")
			rows = []row{{measure: "ingest, from WAL to uploaded layers, MB/s", baseline: "stock crash recovery", ours: ours, theirs: theirs, atLeast: 1.5, aim: 3}, memory}
			return err
		}, "VARVE_DETECTION_TIME=1h")
	})
	return rows, err
}

func (s stock) ingestRound(cli harness.CLI, h holder, name string) (ingest, recovery float64, err error) {
	branch, err := harness.JSON[schemas.Branch](cli, "branch", "create", "bench/"+name)
	if err != nil {
		return 0, 0, err
	}
	endpoint, err := startEndpoint(cli, "bench/"+name)
	if err != nil {
		return 0, 0, err
	}
	// The backup also fetches every page, so the load needs no pageserver.
	if err := errors.Join(execute(endpoint.URL, "postgres", "SELECT pg_create_physical_replication_slot('copy', true)"), s.backUp(endpoint.URL, name, "--wal-method=none")); err != nil {
		return 0, 0, err
	}
	pid, err := pageserverPID(cli, h.route.Partitions[0].Node.ID)
	if err != nil {
		return 0, 0, err
	}
	if err := syscall.Kill(pid, syscall.SIGSTOP); err != nil {
		return 0, 0, err
	}
	from, to, err := s.logLoad(endpoint.URL, name)
	var recovered time.Duration
	if err == nil {
		recovered, err = s.timeRecovery(endpoint.URL, name)
	}
	syscall.Sync()
	began := time.Now()
	if err = errors.Join(err, syscall.Kill(pid, syscall.SIGCONT)); err != nil {
		return 0, 0, err
	}
	err = h.store(branch.ID, to)
	megabytes, ingested := float64(to-from)/1e6, time.Since(began)
	return megabytes / ingested.Seconds(), megabytes / recovered.Seconds(), errors.Join(err, cli.Do("branch", "delete", "bench/"+name))
}

// logLoad also gives the copy that WAL.
func (s stock) logLoad(url, name string) (from, to schemas.LSN, err error) {
	if from, err = walPosition(url); err == nil {
		err = execute(url, "postgres", ingestLoad)
	}
	if err == nil {
		to, err = walPosition(url)
	}
	if err == nil { // A receiver gives a segment its name once it is whole.
		err = execute(url, "postgres", "SELECT pg_switch_wal(); CREATE TABLE beyond ()")
	}
	var end schemas.LSN
	if err == nil {
		end, err = walPosition(url)
	}
	if err == nil {
		err = s.tool("pg_receivewal", "--dbname="+url, "--slot=copy", "--no-loop", "--endpos="+(end-1).String(), "--directory="+s.home.Inside(name, "pg_wal"))
	}
	return from, to, err
}

func (s stock) timeRecovery(endpointURL, name string) (time.Duration, error) {
	copyURL, err := url.Parse(endpointURL)
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(s.home.Path(name))
	syscall.Sync()
	began := time.Now()
	address, stop, err := s.start(name)
	if err != nil {
		return 0, err
	}
	defer stop()
	copyURL.Host = address
	for expect(context.Background(), copyURL.String(), "SELECT true") != nil && time.Since(began) < waitLimit {
		time.Sleep(20 * time.Millisecond)
	}
	return time.Since(began), expect(context.Background(), copyURL.String(), ingestCheck)
}
