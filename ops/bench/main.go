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

	largeScale, importScale, branches, tenants int
}

// measurement gives some rows of the report.
type measurement struct {
	name string
	run  func(bench) ([]row, error)
}

var measurements = []measurement{
	{"commit", measureCommits},
	{"select", measureReads},
	{"bulk", measureBulkLoad},
	{"ingest", measureIngest},
	{"scan", measureScan},
	{"getpage", measureGetPage},
	{"branch", measureBranching},
	{"crowd", measureCrowd},
	{"idle-cpu", measureIdleCPU},
	{"idle-tenants", measureIdleTenants},
	{"wake", measureWake},
	{"import", measureImport},
	{"redo", measureRedo},
	{"layermap", measureLayerMap},
	{"compaction", measureCompaction},
	{"memory", measureMemory},
	{"stall", measureStalls},
	{"partition-wal", measurePartitionWAL},
	{"split", measureSplit},
	{"split-stall", measureSplitStall},
	{"restart", measureRestarts},
	{"drain", measureDrain},
	{"migration-gap", measureMigrationGap},
	{"migration-rate", measureMigrationRate},
	{"idle-logs", measureIdleLogs},
}

func main() {
	var b bench
	only := flag.String("only", "", "run only the measurements whose names match this pattern")
	flag.IntVar(&b.rounds, "rounds", 5, "rounds of each measurement")
	flag.DurationVar(&b.period, "period", 8*time.Second, "length of one timed load")
	flag.IntVar(&b.largeScale, "large-scale", 10*smallScale, "pgbench's scale in the bulk load, and in the branch of a large database")
	flag.IntVar(&b.branches, "branches", 1000, "branches in the crowd")
	flag.IntVar(&b.tenants, "tenants", 500, "idle tenants")
	out := flag.String("out", "bin/bench", "where the report goes, with .json and .svg added")
	echo := flag.String("echo", "", "only echo pages to this address, as the child that is GetPage's baseline")
	flag.IntVar(&b.importScale, "import-scale", 100, "pgbench scale of the larger server that is imported")
	flag.Parse()
	run := func() error { return b.run(*only, *out) }
	if *echo != "" {
		run = func() error { return serveEcho(*echo) }
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b bench) run(only, out string) (err error) {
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
		for _, r := range measured {
			err = errors.Join(err, r.check())
		}
		if err = errors.Join(err, os.RemoveAll(b.dir)); err != nil {
			return errors.Join(report(os.Stdout, out, rows), fmt.Errorf("%s: %w", m.name, err))
		}
		rows = append(rows, measured...)
	}
	return report(os.Stdout, out, rows)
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
