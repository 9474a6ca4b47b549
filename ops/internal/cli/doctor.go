package cli

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
)

type diagnosis struct {
	OK     bool            `json:"ok"`
	Checks []local.Finding `json:"checks"`
}

func (a *app) doctor() *cobra.Command {
	var (
		cmd    *cobra.Command
		wishes local.Wishes
	)
	cmd = command("doctor", "Check that this machine can run a cluster: PostgreSQL, FUSE, ports and the store", func(ctx context.Context, _ []string) error {
		wishes.Port = given(cmd, "port")
		cluster, err := local.Plan(a.dir, wishes)
		if err != nil {
			return err
		}
		d := diagnosis{Checks: cluster.Examine(ctx)}
		d.OK = !slices.ContainsFunc(d.Checks, func(f local.Finding) bool { return f.Status == local.Failed })
		if err := a.print(d, func(t table) { drawChecks(t, d.Checks) }); err != nil || d.OK {
			return err
		}
		return errors.New("this machine cannot run the cluster yet: mend what has failed, and run `varve doctor` again")
	})
	cmd.Long = cmd.Short + ".\n\nIt takes the flags that you would give to `varve up`, and needs no running cluster. It writes one\n" +
		"small object to the store, and deletes it. The exit status is 1 if a check fails, but not for a warning."
	flags := cmd.Flags()
	flags.Int("port", local.DefaultPort, "the API's port, which the others follow; 0 picks free ones")
	flags.StringVar(&wishes.Store, "store", "", "a directory, or s3://BUCKET/PREFIX (default: the cluster's)")
	flags.StringArrayVar(&wishes.PGBin, "pg-bin", nil, "a folder of PostgreSQL's programs (default: the cluster's, or where packages put them)")
	return cmd
}

func drawChecks(t table, findings []local.Finding) {
	for _, f := range findings {
		t.row(f.Status, f.Name, oneLine(f.Detail))
		if f.Fix != "" {
			t.row("", "", "Fix: "+f.Fix)
		}
	}
}
