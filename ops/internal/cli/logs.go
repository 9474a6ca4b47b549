package cli

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/ops/internal/logs"
	"github.com/pgvarve/varve/schemas"
)

func (a *app) logs() *cobra.Command {
	var (
		follows bool
		most    int
	)
	cmd := a.onCluster("logs [ROLE [ID]]", "Print the local cluster's logs, merged by time", func(ctx context.Context, cluster local.Cluster, args []string) error {
		switch {
		case follows && a.json:
			return usagef("--json prints one value, so it cannot go with --follow")
		case most < 0:
			return usagef("--lines cannot be %d: write a number from 0", most)
		}
		processes, err := chooseLogs(logs.Processes(logDir(cluster)), args)
		if err != nil {
			return err
		}
		reader, lines, err := logs.Open(logDir(cluster), processes, most)
		if err != nil {
			return err
		}
		defer reader.Close()
		if a.json {
			return a.print(lines, nil)
		}
		emit := logPrinter(processes)
		if err := emit(lines); err != nil || !follows {
			return err
		}
		return reader.Follow(ctx, emit)
	})
	cmd.Long = cmd.Short + ".\n\nROLE is catalog, temporal, controller, worker, pageserver, safekeeper, compute or, after `varve up --detach`,\n" +
		"supervisor. The endpoints' PostgreSQL logs are in that of compute. The cluster need not be running."
	cmd.Flags().BoolVarP(&follows, "follow", "f", false, "go on printing new lines, until Ctrl-C")
	cmd.Flags().IntVarP(&most, "lines", "n", 100, "how many of each process's last lines to print")
	return cmd
}

func logDir(cluster local.Cluster) string { return filepath.Join(cluster.Dir, "logs") }

// rolesOf returns the roles of processes such as pageserver-2, which are sorted.
func rolesOf(processes []string) (roles []string) {
	for _, process := range processes {
		role, _, _ := strings.Cut(process, "-")
		roles = append(roles, role)
	}
	return slices.Compact(roles)
}

func chooseLogs(processes, args []string) ([]string, error) {
	if len(processes) == 0 {
		return nil, schemas.Errorf(schemas.CodeNotFound, "the cluster has no logs yet: start it with `varve up`")
	}
	if len(args) == 0 {
		return processes, nil
	}
	role := strings.ToLower(args[0])
	if roles := rolesOf(processes); !slices.Contains(roles, role) {
		return nil, usagef("there is no role %q: name one of %s", args[0], strings.Join(roles, ", "))
	}
	processes = slices.DeleteFunc(processes, func(process string) bool { return !strings.HasPrefix(process+"-", role+"-") })
	if len(args) == 1 {
		return processes, nil
	}
	id, err := schemas.ParseNodeID(args[1])
	if err != nil {
		return nil, usageError{err}
	}
	if process := fmt.Sprintf("%s-%d", role, id); slices.Contains(processes, process) {
		return []string{process}, nil
	}
	return nil, schemas.Errorf(schemas.CodeNotFound, "there is no %s %d: `varve status` lists the processes", role, id)
}

// stackTrace fills a screen after each of Temporal's errors. The file and --json keep it.
var stackTrace = regexp.MustCompile(`,"stacktrace":"(?:[^"\\]|\\.)*"`)

// logPrinter names each line's process, unless there is only one.
func logPrinter(processes []string) func([]logs.Line) error {
	out, width := bufio.NewWriter(os.Stdout), 0
	for _, process := range processes {
		width = max(width, len(process))
	}
	return func(lines []logs.Line) error {
		for _, line := range lines {
			if line.Process == "temporal-1" {
				line.Text = stackTrace.ReplaceAllString(line.Text, "")
			}
			if len(processes) > 1 {
				line.Text = fmt.Sprintf("%-*s | %s", width, line.Process, line.Text)
			}
			_, _ = fmt.Fprintln(out, line.Text) // Flush reports a failure.
		}
		return out.Flush()
	}
}
