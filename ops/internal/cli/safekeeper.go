package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) safekeeper() *cobra.Command {
	return group("safekeeper", "Manage safekeepers",
		listing(a, "list", "List the safekeepers", whole((*controller.Client).Safekeepers), safekeeperHeader, safekeeperCells),
		a.safekeeperStatus(), a.safekeeperMigrate(), a.safekeeperScrub(), a.rollingRestart(schemas.RoleSafekeeper),
		askFirst(reporting(a, "decommission NODE", "Move every timeline off a safekeeper, live or dead, and retire its id",
			func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, error) {
				node, err := safekeeperArg(args[0])
				if err != nil {
					return schemas.Started{}, err
				}
				return api.DecommissionSafekeeper(ctx, node)
			}, drawMoved), "Decommission safekeeper %s for good?"))
}

func drawMoved(t table, result struct{ Moved int }) { t.row("Timelines moved", result.Moved) }

const safekeeperHeader = "ID STATUS AVAILABILITY POLICY TIMELINES PENDING"

func safekeeperCells(s schemas.Safekeeper) []any {
	availability := string(s.Availability)
	if s.DiskLost {
		availability += " (disk lost)"
	}
	return []any{s.ID, s.Status, availability, s.Policy, s.Timelines, s.Pending}
}

func safekeeperArg(arg string) (schemas.NodeID, error) {
	node, err := schemas.ParseNodeID(arg)
	if err != nil {
		return 0, usageError{err}
	}
	return node, nil
}

func (a *app) safekeeperStatus() *cobra.Command {
	cmd := a.remote("status NODE active|offline|decommissioned", "Set a safekeeper's status, and move nothing",
		func(ctx context.Context, api *controller.Client, args []string) error {
			node, err := safekeeperArg(args[0])
			if err != nil {
				return err
			}
			set, err := api.SetSafekeeperStatus(ctx, node, schemas.SafekeeperStatus(args[1]))
			if err != nil {
				return err
			}
			return a.print(set, func(t table) {
				t.row(strings.ReplaceAll(safekeeperHeader, " ", "\t"))
				t.row(safekeeperCells(set)...)
			})
		})
	return askWhen(cmd, func(args []string) string {
		if schemas.SafekeeperStatus(args[1]) != schemas.SafekeeperDecommissioned {
			return ""
		}
		return "Decommission safekeeper " + args[0] + "? If it holds no timeline, its id is retired for good."
	})
}

func (a *app) safekeeperMigrate() *cobra.Command {
	var (
		cmd *cobra.Command
		in  schemas.MigrateSafekeeperInput
	)
	cmd = reporting(a, "migrate [NODE]", "Move timelines off a safekeeper",
		func(ctx context.Context, api *controller.Client, args []string) (none schemas.Started, err error) {
			if (len(args) == 0) == (in.From == 0) {
				return none, usagef("name the safekeeper once, as in `varve safekeeper migrate 3 --to 4`")
			}
			if len(args) > 0 {
				if in.From, err = safekeeperArg(args[0]); err != nil {
					return none, err
				}
			}
			in.Limit = given(cmd, "limit")
			started, err := api.MigrateSafekeeper(ctx, in)
			if started.Staying > 0 {
				progressf("%d timelines stay on safekeeper %d, for %d holds them too: leave --to out to move them", started.Staying, in.From, in.To)
			}
			return started.Started, err
		}, drawMoved)
	cmd.Flags().Var((*nodeFlag)(&in.From), "from", "another way to give NODE")
	cmd.Flags().Var((*nodeFlag)(&in.To), "to", "the safekeeper to move them to; if left out, the scheduler chooses for each")
	cmd.Flags().Int("limit", 0, "move only so many")
	return cmd
}

func (a *app) safekeeperScrub() *cobra.Command {
	var dryRun bool
	cmd := a.remote("scrub NODE", "Remove the timelines that a safekeeper should no longer hold",
		func(ctx context.Context, api *controller.Client, args []string) error {
			node, err := safekeeperArg(args[0])
			if err != nil {
				return err
			}
			scrub, err := api.ScrubSafekeeper(ctx, node, dryRun)
			if err != nil {
				return err
			}
			return a.print(scrub, func(t table) { drawSafekeeperScrub(t, scrub) })
		})
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only report what would be removed")
	return cmd
}

func drawSafekeeperScrub(t table, scrub schemas.SafekeeperScrub) {
	removed := "removed"
	if scrub.DryRun {
		removed = "would remove"
	}
	for _, stray := range scrub.Removed {
		t.row(removed, stray.TimelineRef, stray.Reason)
	}
	for _, stray := range scrub.Kept {
		t.row("kept", stray.TimelineRef, stray.Reason)
	}
	t.row(fmt.Sprintf("Checked %d timelines, and %s %d", scrub.Checked, removed, len(scrub.Removed)))
}

func (a *app) migrate() *cobra.Command {
	var set nodesFlag
	cmd := a.operation("migrate TENANT/BRANCH", "Give a branch, or each of a TENANT's, other safekeepers while it commits",
		func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
			if !strings.Contains(args[0], "/") {
				started, err := api.MigrateTenant(ctx, schemas.MigrateTenantInput{Tenant: args[0], Safekeepers: set})
				return started.Started, nil, err
			}
			tenant, branch, err := branchArg(args[0])
			if err != nil {
				return schemas.Started{}, nil, err
			}
			started, err := api.ChangeMembership(ctx, schemas.ChangeMembershipInput{Tenant: tenant, Branch: branch, Safekeepers: set})
			return started.Started, nil, err
		})
	cmd.Flags().Var(&set, "safekeepers", "the whole new set, such as 1,2,4")
	cobra.CheckErr(cmd.MarkFlagRequired("safekeepers"))
	return cmd
}

// nodesFlag is a list of nodes. The controller says what is wrong with one that is empty.
type nodesFlag []schemas.NodeID

func (f *nodesFlag) Type() string   { return "NODES" }
func (f *nodesFlag) String() string { return strings.TrimPrefix(joined(*f), "-") }

func (f *nodesFlag) Set(text string) error {
	if strings.TrimSpace(text) == "" {
		return nil
	}
	for part := range strings.SplitSeq(text, ",") {
		id, err := schemas.ParseNodeID(part)
		if err != nil {
			return err
		}
		*f = append(*f, id)
	}
	return nil
}
