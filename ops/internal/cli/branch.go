package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) branch() *cobra.Command {
	return group("branch", "Manage branches",
		a.branchCreate(),
		a.onBranch("show TENANT/NAME", "Show a branch, its head and its sizes", func(ctx context.Context, api *controller.Client, tenant, name string) error {
			state, err := api.BranchState(ctx, tenant, name)
			if err != nil {
				return err
			}
			return a.print(state, func(t table) {
				drawBranch(t, state.Branch)
				if pending := state.Migration; pending != nil {
					t.row("Moving to", joined(pending.DesiredSet)+", by operation "+string(pending.ID))
				}
			})
		}),
		a.branchReset(),
		a.remote("list TENANT", "Draw a tenant's branches as a tree", a.listBranches),
		askFirst(a.operation("delete TENANT/NAME", "Delete a branch",
			func(ctx context.Context, api *controller.Client, args []string) (started schemas.Started, _ func() error, err error) {
				var in schemas.DeleteBranchInput
				if in.Tenant, in.Branch, err = branchArg(args[0]); err == nil {
					started, err = api.DeleteBranch(ctx, in)
				}
				return started, nil, err
			}), "Delete branch %s for good?"))
}

// onBranch is a command whose first argument is TENANT/NAME.
func (a *app) onBranch(use, short string, run func(ctx context.Context, api *controller.Client, tenant, branch string) error) *cobra.Command {
	return a.remote(use, short, func(ctx context.Context, api *controller.Client, args []string) error {
		tenant, branch, err := branchArg(args[0])
		if err != nil {
			return err
		}
		return run(ctx, api, tenant, branch)
	})
}

func (a *app) branchCreate() *cobra.Command {
	var (
		cmd *cobra.Command
		in  schemas.CreateBranchInput
	)
	cmd = a.operation("create TENANT/NAME", "Create a branch, with no data copied",
		func(ctx context.Context, api *controller.Client, args []string) (started schemas.Started, _ func() error, err error) {
			if in.Tenant, in.Name, err = branchArg(args[0]); err != nil {
				return started, nil, err
			}
			if in.At, err = resolvePoint(cmd, in.At); err == nil {
				started, err = api.CreateBranch(ctx, in)
			}
			return started, func() error { return a.showBranch(api.BranchBriefly(ctx, in.Tenant, in.Name)) }, err
		})
	cmd.Flags().StringVar(&in.From, "from", schemas.MainBranch, "the parent")
	cmd.Flags().StringVar(&in.At, "at", "", pointHelp+" (default: the parent's head)")
	cmd.Flags().StringVar(&in.TTL, "ttl", "", "delete it after this long, such as 2h (default: keep it)")
	cmd.Flags().Var((*nodesFlag)(&in.Safekeepers), "safekeepers", "its safekeepers, such as 1,2,4 (default: the scheduler's choice)")
	return cmd
}

func (a *app) showBranch(branch schemas.Branch, err error) error {
	if err != nil {
		return err
	}
	return a.print(branch, func(t table) { drawBranch(t, branch) })
}

func drawBranch(t table, branch schemas.Branch) {
	t.row("Name", branch.Tenant+"/"+branch.Name)
	t.row("ID", branch.ID)
	t.row("State", branch.State)
	if branch.Parent != "" {
		t.row("Parent", branch.Parent+" at "+branch.StartLSN.String())
	}
	if !branch.StartTime.IsZero() {
		t.row("As of", instant(branch.StartTime))
	}
	if !branch.ExpiresAt.IsZero() {
		t.row("Expires", instant(branch.ExpiresAt))
	}
	t.optional("Old head", branch.OldHead)
	if branch.LSN != 0 {
		t.row("Head", branch.LSN)
	}
	drawUsage(t, branch.Usage)
	t.row("Safekeepers", joined(branch.Safekeepers))
	t.row("Generation", branch.Generation)
	t.optional("URL", branch.URL)
	t.optional("Warning", branch.Warning)
}

func (a *app) listBranches(ctx context.Context, api *controller.Client, args []string) error {
	branches, err := api.Branches(ctx, args[0])
	if err != nil {
		return err
	}
	children := map[string][]schemas.Branch{}
	for _, branch := range branches {
		children[branch.Parent] = append(children[branch.Parent], branch)
	}
	return a.print(branches, func(t table) {
		t.row("BRANCH", "FROM", "STATE", "CREATED")
		drawBranches(t, children, "", "")
	})
}

func drawBranches(t table, children map[string][]schemas.Branch, parent, indent string) {
	for i, branch := range children[parent] {
		twig, below := "├─ ", "│  "
		if parent == "" {
			twig, below = "", ""
		} else if i == len(children[parent])-1 {
			twig, below = "└─ ", "   "
		}
		t.row(indent+twig+branch.Name, branch.StartLSN, branch.State, clock(branch.CreatedAt))
		drawBranches(t, children, branch.Name, indent+below)
	}
}
