package main

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
)

const (
	smallSplitScale, largeSplitScale = 2, 20
	splitAllowance                   = 250 * time.Millisecond
	// A split cannot be taken back, so each round of the stall doubles the count again.
	maxSplitRounds = 3
)

// splitSubject is a tenant that is split.
type splitSubject struct {
	cli               harness.CLI
	name              string
	count             int
	uploaded, flushed samples // KiB of layers, during each split.
}

func (s *splitSubject) split() error {
	s.count *= 2
	return s.cli.Do("split", s.name, "--partitions", fmt.Sprint(s.count), "--no-spread")
}

// measureSplit times splits of 1 into 2, before their spreading, at two sizes, and counts what
// they upload. Each round has new tenants, so that the rounds are alike.
func measureSplit(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		large, small := &splitSubject{cli: cli, name: "large"}, &splitSubject{cli: cli, name: "small"}
		ms, err := interleave(b.rounds,
			func() (float64, error) { return b.timeFirstSplit(large, largeSplitScale) },
			func() (float64, error) { return b.timeFirstSplit(small, smallSplitScale) })
		if err != nil {
			return err
		}
		rows = []row{
			{
				measure:  fmt.Sprintf("split before the spreading at scale %d, ms", largeSplitScale),
				baseline: fmt.Sprint("the same at scale ", smallSplitScale), ours: ms[0], theirs: ms[1], atMost: 1.5,
			},
			{measure: "layers uploaded in that split, KiB", baseline: "flushed from memory", ours: large.uploaded, theirs: large.flushed, atMost: 1},
		}
		return nil
	})
	return rows, err
}

func (b bench) timeFirstSplit(s *splitSubject, scale int) (ms float64, err error) {
	s.count = 1
	if _, err := b.loadedEndpoint(s.cli, s.name, scale); err != nil {
		return 0, err
	}
	if err := s.cli.Do("tenant", "compact", s.name); err != nil {
		return 0, err
	}
	syscall.Sync()
	ms, err = b.timeSplit(s)
	return ms, errors.Join(err, s.cli.Do("tenant", "delete", s.name))
}

// timeSplit gives the split some WAL to flush.
func (b bench) timeSplit(s *splitSubject) (ms float64, err error) {
	endpoint, err := startEndpoint(s.cli, s.name+"/main")
	if err != nil {
		return 0, err
	}
	if _, err := b.pgbench(endpoint.URL, "--no-vacuum", "--transactions=200"); err != nil {
		return 0, err
	}
	before, err := pageserverCounters(s.cli, counterLine)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	if err := s.split(); err != nil {
		return 0, err
	}
	ms = milliseconds(time.Since(began))
	after, err := pageserverCounters(s.cli, counterLine)
	if err != nil {
		return 0, err
	}
	s.uploaded = append(s.uploaded, (after["uploaded_bytes"]-before["uploaded_bytes"])/1024)
	s.flushed = append(s.flushed, (after["flushed_bytes"]-before["flushed_bytes"])/1024)
	return ms, nil
}

// measureSplitStall gives the longest wait of a cold reader while its tenant splits.
func measureSplitStall(b bench) (rows []row, err error) {
	err = b.withCluster(func(cli harness.CLI) error {
		s := &splitSubject{cli: cli, name: "shop", count: 1}
		meter, err := newStallMeter(cli, s.name)
		if err != nil {
			return err
		}
		ms, err := interleave(min(b.rounds, maxSplitRounds),
			func() (float64, error) {
				return meter.longestDuring(func() error { time.Sleep(time.Second); return nil })
			},
			func() (float64, error) { return meter.longestDuring(s.split) })
		if err == nil {
			rows = []row{{
				measure: "longest stall of a cold reader in a split, ms", baseline: fmt.Sprint("undisturbed plus ", splitAllowance),
				ours: ms[1], theirs: samples{ms[0].median() + milliseconds(splitAllowance)}, atMost: 1,
			}}
		}
		return err
	})
	return rows, err
}
