package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/unpack"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

type exported struct {
	schemas.Export
	At    string `json:"at,omitempty"` // The point asked for, with a time in UTC.
	Dir   string `json:"dir"`
	Owner string `json:"owner,omitempty"` // If it is not the caller.
}

func (a *app) export() *cobra.Command {
	var (
		cmd            *cobra.Command
		dir, at, owner string
	)
	cmd = a.onBranch("export TENANT/BRANCH", "Write a branch out as a data directory that pg_ctl starts",
		func(ctx context.Context, api *controller.Client, tenant, branch string) error {
			at, err := resolvePoint(cmd, at)
			if err != nil {
				return err
			}
			target, err := unpack.Choose(dir, owner)
			if err != nil {
				return err
			}
			stream, err := api.Export(ctx, tenant, branch, at)
			if err != nil {
				return err
			}
			defer stream.Close()
			bars := newDisplay()
			description, err := target.Fill(ctx, stream, func(done, total int64) {
				bars.show(gauge{"Export", &schemas.Progress{Done: min(done, total), Total: total, Unit: schemas.UnitBytes}})
			})
			bars.close()
			if err != nil {
				return err
			}
			return a.showExport(exported{description, at, target.Dir, target.Owner.Name}, tenant+"/"+branch)
		})
	requiredString(cmd, &dir, "to", "a new or an empty folder")
	cmd.Flags().StringVar(&at, "at", "", pointHelp+" (default: the head)")
	cmd.Flags().StringVar(&owner, "owner", "", "the user who gets the files when root exports (default: the folder's owner, sudo's caller, or postgres)")
	return cmd
}

func (a *app) showExport(e exported, branch string) error {
	start := "pg_ctl -D '" + strings.ReplaceAll(e.Dir, "'", `'\''`) + "' start"
	return a.print(e, func(t table) {
		t.row("Folder", e.Dir)
		t.optional("As of", e.At)
		t.row("LSN", e.LSN)
		t.row("Start", fmt.Sprintf("%s, with PostgreSQL %d", start, e.PGVersion))
		t.optional("As user", e.Owner)
		t.row("Log in", fmt.Sprintf("as %s, with the password that `varve endpoint start %s` shows", e.Superuser, branch))
	})
}
