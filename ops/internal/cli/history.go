package cli

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

const pointHelp = "an LSN, a time such as '2026-03-04 11:20', or an age such as 10m"

// resolvePoint reads --at here, where the user's zone is known, and says which instant
// it is. The result needs no zone or clock to be read again.
func resolvePoint(cmd *cobra.Command, text string) (string, error) {
	if text == "" && cmd.Flags().Changed("at") { // An unset variable in a script must not mean the head.
		return "", usagef("--at is empty: give %s", pointHelp)
	} else if text == "" {
		return "", nil
	}
	point, err := schemas.ParsePoint(text, time.Now(), time.Local)
	if err == nil && !point.Time.IsZero() {
		progressf("Using the time %s", instant(point.Time))
	}
	return point.String(), err
}

// instant writes a time in UTC and, if that differs, as the user's clock showed it.
func instant(t time.Time) string {
	if _, east := t.Local().Zone(); east == 0 {
		return schemas.FormatTime(t)
	}
	return schemas.FormatTime(t) + t.Local().Format(" (2006-01-02 15:04:05 MST)")
}

func drawUsage(t table, usage schemas.Usage) {
	if usage.LogicalSize == nil || usage.StoredSize == nil {
		return
	}
	t.row("Logical size", schemas.RoughSize(*usage.LogicalSize))
	t.row("Stored size", schemas.RoughSize(*usage.StoredSize))
	t.row("Oldest time", instant(usage.OldestTime))
	t.row("Oldest LSN", usage.OldestLSN)
}

func (a *app) branchReset() *cobra.Command {
	var (
		cmd *cobra.Command
		in  schemas.ResetBranchInput
	)
	cmd = a.operation("reset TENANT/NAME", "Put a branch back, and keep its old head as another branch",
		func(ctx context.Context, api *controller.Client, args []string) (started schemas.Started, _ func() error, err error) {
			if in.Tenant, in.Branch, err = branchArg(args[0]); err != nil {
				return started, nil, err
			}
			if in.At, err = resolvePoint(cmd, in.At); err == nil {
				started, err = api.ResetBranch(ctx, in)
			}
			return started, func() error { return a.showBranch(api.BranchBriefly(ctx, in.Tenant, in.Branch)) }, err
		})
	cmd.Long = cmd.Short + ".\n\nWith neither --at nor --from, it goes to the head of the branch that it was made from.\n" +
		"A running endpoint is restarted, on the same port."
	cmd.Flags().StringVar(&in.At, "at", "", pointHelp)
	cmd.Flags().StringVar(&in.From, "from", "", "take this branch's history instead of its own")
	cmd.Flags().StringVar(&in.KeepAs, "keep-as", "", "a name for the old head (default NAME-old-N)")
	return askFirst(cmd, "Reset branch %s? Its sessions end, and its present head is kept as another branch.")
}

func (a *app) tenantSet() *cobra.Command {
	cmd := a.remote("set NAME KEY=VALUE...", "Change a tenant's settings", func(ctx context.Context, api *controller.Client, args []string) error {
		changes := map[string]string{}
		for _, arg := range args[1:] {
			key, value, found := strings.Cut(arg, "=")
			if _, twice := changes[key]; !found || twice {
				return usagef("cannot read %q: write each setting once, as KEY=VALUE, such as pitr=7d or 'pitr=7 days'", arg)
			}
			changes[key] = value
		}
		return a.showTenant(api.ChangeSettings(ctx, args[0], changes))
	})
	exactlyTwo := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error { return exactlyTwo(cmd, args[:min(len(args), 2)]) }
	cmd.Long = cmd.Short + `. The value "default" puts one back.

  pitr                 keep the history of this much time (default 7d)
  gc_horizon           and of at least this much WAL (default 64MB)
  checkpoint_distance  WAL between two flushes of a branch (default 0, for the pageserver's own)
  split_threshold      split when a partition's share of a branch passes this size (default off)`
	return cmd
}

func (a *app) tenantCompact() *cobra.Command {
	return a.remote("compact NAME", "Flush, compact, collect garbage and commit, now", func(ctx context.Context, api *controller.Client, args []string) error {
		return a.showTenant(api.Compact(ctx, args[0]))
	})
}
