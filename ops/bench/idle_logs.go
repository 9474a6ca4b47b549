package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/rest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

const (
	idleLogs       = 1000
	idleLogKiB     = 100
	idleLogsAtOnce = 16
	// idleLogSettling lets the followers' streams end, which leaves their watches.
	idleLogSettling = 6 * time.Second
	infoNoop        = 0x20
)

var idleOrigin = schemas.LogOrigin{Start: 0x1000028, SystemID: 1, SegmentSize: 16 << 20, PGVersion: 15}

// measureIdleLogs takes what a safekeeper grows by for timelines that have been written,
// are followed as a pageserver follows them, and have not been evicted yet.
func measureIdleLogs(b bench) (rows []row, err error) {
	token := schemas.NewSecret()
	err = b.withSafekeeper(token, func(node schemas.Node, process *exec.Cmd) error {
		ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
		var followers sync.WaitGroup
		defer followers.Wait()
		defer cancel()
		before, err := residentKiB(process.Process.Pid)
		if err != nil {
			return err
		}
		var writers errgroup.Group
		writers.SetLimit(idleLogsAtOnce)
		for range idleLogs {
			writers.Go(func() error { return addIdleLog(ctx, node, token, &followers) })
		}
		if err := writers.Wait(); err != nil {
			return err
		}
		time.Sleep(idleLogSettling)
		after, err := residentKiB(process.Process.Pid)
		rows = []row{{
			measure:  fmt.Sprintf("safekeeper's resident memory for each of %d idle timelines, KiB", idleLogs),
			baseline: "its budget", ours: samples{(after - before) / idleLogs}, theirs: samples{idleLogKiB}, atMost: 1,
		}}
		return err
	})
	return rows, err
}

// withSafekeeper runs one safekeeper alone, beside a controller that only takes its registration.
func (b bench) withSafekeeper(token schemas.Secret, use func(schemas.Node, *exec.Cmd) error) error {
	registered, api := make(chan schemas.Node, 1), rest.NewServer(schemas.RoleController, token)
	rest.Handle(api, "POST /upcall/v1/register/safekeeper", func(_ *http.Request, in schemas.Registration) (schemas.Assignment, error) {
		registered <- in.Node
		return schemas.Assignment{}, nil
	})
	controller := httptest.NewServer(api)
	defer controller.Close()
	cli := harness.CLI{Bin: b.bin, Dir: b.dir, Env: []string{"VARVE_TOKEN=" + string(token)}}
	process := cli.Command(context.Background(), "serve", "safekeeper", "--id=1", "--api="+controller.URL, "--dir="+filepath.Join(b.dir, "safekeeper"),
		"--listen=127.0.0.1:0", "--data-listen=127.0.0.1:0", "--store="+filepath.Join(b.dir, "store"))
	if err := process.Start(); err != nil {
		return err
	}
	err := errors.New("the safekeeper did not register")
	select {
	case node := <-registered:
		err = use(node, process)
	case <-time.After(time.Minute):
	}
	return errors.Join(err, process.Process.Signal(syscall.SIGTERM), process.Wait())
}

// addIdleLog commits one record to a new timeline, and returns once its follower has it.
func addIdleLog(ctx context.Context, node schemas.Node, token schemas.Secret, followers *sync.WaitGroup) error {
	ref := schemas.TimelineRef{Tenant: schemas.NewTenantID(), Timeline: schemas.NewTimelineID()}
	conf := schemas.Configuration{Generation: 1, Members: []schemas.NodeID{node.ID}}
	route := schemas.SafekeeperRoute{Generation: 1, Nodes: []schemas.Node{node}}
	if err := rest.Retry(ctx, func() error { return safekeeper.New(node, token).CreateTimeline(ctx, ref, idleOrigin, conf) }); err != nil {
		return err
	}
	proposer, err := safekeeper.Elect(ctx, safekeeper.ProposerConfig{Timeline: ref, Route: route, Token: token})
	if err != nil {
		return err
	}
	defer proposer.Close()
	if err := proposer.Append(ctx, idleOrigin.Start, wal.AppendRecord(nil, idleOrigin, 0, wal.RmgrXLOG, infoNoop, make([]byte, 100))); err != nil {
		return err
	}
	outcome := make(chan error, 1)
	report := func(err error) {
		select {
		case outcome <- err:
		default:
		}
	}
	followers.Go(func() {
		report(safekeeper.Follow(ctx, safekeeper.FollowConfig{Timeline: ref, Route: route, Token: token, From: idleOrigin.Start}, func(schemas.LSN, []byte) error {
			report(nil)
			return nil
		}))
	})
	return <-outcome
}

var residentLine = regexp.MustCompile(`(?m)^VmRSS:\s+(\d+) kB$`)

func residentKiB(pid int) (float64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	match := residentLine.FindSubmatch(text)
	if match == nil {
		return 0, fmt.Errorf("the kernel gives no resident size for process %d", pid)
	}
	return strconv.ParseFloat(string(match[1]), 64)
}
