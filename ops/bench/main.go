// Command bench measures Varve beside its baselines, in one run on one machine.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/services/pgproc"
)

// bench is what every measurement may use.
type bench struct {
	bin     string
	dir     string // Scratch space, removed at the end.
	install pgproc.Install
	rounds  int
	period  time.Duration // Of one timed load.
}

// measurement gives some rows of the report.
type measurement struct {
	name string
	run  func(bench) ([]row, error)
}

var measurements = []measurement{
	{"commit", measureCommits},
	{"branch", measureBranching},
	{"wake", measureWake},
	{"redo", measureRedo},
	{"layermap", measureLayerMap},
	{"compaction", measureCompaction},
	{"memory", measureMemory},
	{"stall", measureStalls},
	{"split", measureSplit},
	{"split-stall", measureSplitStall},
	{"migration-gap", measureMigrationGap},
	{"migration-rate", measureMigrationRate},
	{"idle-logs", measureIdleLogs},
}

func main() {
	var b bench
	only := flag.String("only", "", "run only the measurements whose names match this pattern")
	flag.IntVar(&b.rounds, "rounds", 5, "rounds of each measurement")
	flag.DurationVar(&b.period, "period", 8*time.Second, "length of one timed load")
	flag.Parse()
	if err := b.run(*only); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b bench) run(only string) (err error) {
	wanted, err := regexp.Compile(only)
	if err != nil {
		return err
	}
	if b.bin, err = harness.Build(); err != nil {
		return err
	}
	if b.install, err = pgproc.Find(filepath.SplitList(os.Getenv("VARVE_PG_BIN")), 15); err != nil {
		return err
	}
	var rows []row
	for _, m := range measurements {
		if !wanted.MatchString(m.name) {
			continue
		}
		fmt.Fprintln(os.Stderr, "measuring", m.name)
		// Not /tmp, which may be in memory and make fsync free.
		if b.dir, err = os.MkdirTemp("/var/tmp", "varve-bench-"); err != nil {
			return err
		}
		measured, err := m.run(b)
		if err = errors.Join(err, os.RemoveAll(b.dir)); err != nil {
			return errors.Join(report(os.Stdout, rows), fmt.Errorf("%s: %w", m.name, err))
		}
		rows = append(rows, measured...)
	}
	return report(os.Stdout, rows)
}

// withCluster runs use against a new cluster, whose settings are the defaults but for env.
func (b bench) withCluster(use func(harness.CLI) error, env ...string) error {
	dir, err := os.MkdirTemp(b.dir, "cluster-")
	if err != nil {
		return err
	}
	cli := harness.CLI{Bin: b.bin, Dir: dir, Env: env}
	down, err := cli.Up()
	if err != nil {
		return err
	}
	return errors.Join(use(cli), down())
}
