package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

const (
	callsPerRound = 2000
	imagePages    = 64 // Of pg_proc in template1, which are as initdb's import stored them.
	pageRecords   = 20
	defaultSpace  = 1663
)

// measureGetPage calls a pageserver one page at a time, beside an echo by another process.
// No page with records is read twice, so each read replays them.
func measureGetPage(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		return withEcho(func(echo func() error) (err error) {
			rows, err = b.compareGetPage(cli, echo)
			return err
		})
	})
	return rows, err
}

func (b bench) compareGetPage(cli harness.CLI, echo func() error) ([]row, error) {
	h, err := newTenant(cli, "bench")
	if err != nil {
		return nil, err
	}
	replayed, err := b.writeRecords(cli, h)
	if err != nil {
		return nil, err
	}
	const template1, procedures = 1, 1255
	image := replayed
	image.Rel = schemas.RelTag{Tablespace: defaultSpace, Database: template1, Relation: procedures}
	router, page := pageserver.NewRouter(h.route, h.token, nil), make([]byte, schemas.PageSize)
	defer router.Close()
	calls := []func() error{
		echo,
		func() error {
			image.First = (image.First + 1) % imagePages
			return router.ReadPages(context.Background(), image, page)
		},
		func() error {
			defer func() { replayed.First++ }()
			return router.ReadPages(context.Background(), replayed, page)
		},
	}
	p99, figures := make([]samples, len(calls)), make([]func() (float64, error), len(calls))
	for i, call := range calls {
		figures[i] = func() (float64, error) {
			var took samples
			for range callsPerRound {
				began := time.Now()
				if err := call(); err != nil {
					return 0, err
				}
				took = append(took, time.Since(began).Seconds()*1e6)
			}
			p99[i] = append(p99[i], took.quantile(0.99))
			return took.median(), nil
		}
	}
	medians, err := interleave(b.rounds, figures...)
	if err != nil {
		return nil, err
	}
	const baseline = "an 8 KiB echo over loopback TCP"
	return []row{
		{measure: "GetPage of a cached image, median µs", baseline: baseline, ours: medians[1], theirs: medians[0], atMost: 2, aim: 1.3},
		{measure: "GetPage of a cached image, p99 µs", baseline: baseline, ours: p99[1], theirs: p99[0]},
		{measure: "GetPage with 20 records to replay, median µs", baseline: baseline, ours: medians[2], theirs: medians[0], atMost: 3, aim: 2},
		{measure: "GetPage with 20 records to replay, p99 µs", baseline: baseline, ours: p99[2], theirs: p99[0]},
	}, nil
}

// writeRecords returns a request for the first of many pages that were made by 20 inserts each.
func (b bench) writeRecords(cli harness.CLI, h holder) (request pageserver.PageRequest, err error) {
	endpoint, err := startEndpoint(cli, "bench/main")
	if err != nil {
		return request, err
	}
	pages := b.rounds * callsPerRound
	err = execute(endpoint.URL, "postgres", fmt.Sprintf(
		"CREATE TABLE replayed WITH (autovacuum_enabled = off) AS SELECT md5(n::text) || repeat('x', 336) FROM generate_series(1, %d) n", pages*pageRecords))
	if err == nil {
		err = expect(context.Background(), endpoint.URL, fmt.Sprint("SELECT pg_relation_size('replayed') = ", pages*schemas.PageSize))
	}
	if err != nil {
		return request, err
	}
	oids, err := answer[[]schemas.OID](endpoint.URL, "SELECT ARRAY[oid, pg_relation_filenode('replayed')] FROM pg_database WHERE datname = current_database()")
	if err != nil {
		return request, err
	}
	branch, err := harness.JSON[schemas.Branch](cli, "branch", "show", "bench/main")
	if err != nil {
		return request, err
	}
	request = pageserver.PageRequest{Timeline: branch.ID, LSN: branch.LSN, Rel: schemas.RelTag{Tablespace: defaultSpace, Database: oids[0], Relation: oids[1]}}
	return request, errors.Join(h.store(branch.ID, branch.LSN), cli.Do("endpoint", "stop", "bench/main"))
}

// withEcho gives use a call that sends a page to a child of this program, and reads it back.
func withEcho(use func(echo func() error) error) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer listener.Close()
	child := exec.Command("/proc/self/exe", "-echo="+listener.Addr().String())
	child.Stderr = os.Stderr
	if err := errors.Join(listener.(*net.TCPListener).SetDeadline(time.Now().Add(waitLimit)), child.Start()); err != nil {
		return err
	}
	conn, err := listener.Accept()
	if err != nil {
		return errors.Join(err, child.Process.Kill(), child.Wait())
	}
	page := make([]byte, schemas.PageSize)
	err = use(func() error {
		if _, err := conn.Write(page); err != nil {
			return err
		}
		_, err := io.ReadFull(conn, page)
		return err
	})
	return errors.Join(err, conn.Close(), child.Wait())
}

func serveEcho(address string) error {
	conn, err := net.Dial("tcp", address)
	for page := make([]byte, schemas.PageSize); err == nil; {
		if _, err = io.ReadFull(conn, page); err == nil {
			_, err = conn.Write(page)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
