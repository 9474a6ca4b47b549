package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

// onCluster is a command on the local cluster's folder.
func (a *app) onCluster(use, short string, run func(context.Context, local.Cluster, []string) error) *cobra.Command {
	return command(use, short, func(ctx context.Context, args []string) error {
		cluster, err := local.Open(a.dir)
		if err != nil {
			return err
		}
		return run(ctx, cluster, args)
	})
}

func (a *app) down() *cobra.Command {
	return a.onCluster("down", "Stop the local cluster, and keep all data", func(ctx context.Context, cluster local.Cluster, _ []string) error {
		if err := cluster.Down(ctx); err != nil {
			return err
		}
		return a.print(map[string]string{"dir": cluster.Dir}, func(t table) { t.row("Stopped. The data stays in " + cluster.Dir) })
	})
}

func drawProcesses(t table, processes ...local.ProcessStatus) {
	t.row("ROLE", "ID", "PID", "STATE", "LOG")
	for _, p := range processes {
		t.row(p.Role, p.ID, p.PID, p.State, p.Log)
	}
}

func (a *app) tokenCommand() *cobra.Command {
	return a.onCluster("token", "Print a bearer token for the REST API", func(_ context.Context, cluster local.Cluster, _ []string) error {
		return a.print(map[string]schemas.Secret{"token": cluster.Token}, func(t table) { t.row(string(cluster.Token)) })
	})
}

func (a *app) local() *cobra.Command {
	return group("local", "Kill and start single processes of the local cluster",
		a.onProcess("kill ROLE [ID]", "Send a process SIGKILL, and leave it down until it is started", local.Cluster.Kill),
		a.onProcess("start ROLE [ID]", "Start a killed process", local.Cluster.Start))
}

func (a *app) onProcess(use, short string, act func(local.Cluster, context.Context, local.Selector) (local.ProcessStatus, error)) *cobra.Command {
	return a.onCluster(use, short, func(ctx context.Context, cluster local.Cluster, args []string) (err error) {
		selector := local.Selector{Role: schemas.Role(strings.ToLower(args[0]))}
		if len(args) > 1 {
			if selector.ID, err = schemas.ParseNodeID(args[1]); err != nil {
				return usageError{err}
			}
		}
		process, err := act(cluster, ctx, selector)
		if schemas.CodeOf(err) == schemas.CodeInvalid {
			return usageError{err}
		}
		if err != nil {
			return err
		}
		return a.print(process, func(t table) { drawProcesses(t, process) })
	})
}
