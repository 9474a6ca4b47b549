package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/ops/internal/logs"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

// completionTimeout is how long a Tab may hang a shell.
const completionTimeout = 3 * time.Second

// completer returns the candidates for a word, each with an optional description after a tab.
type completer func(ctx context.Context, api *controller.Client, args []string, word string) ([]string, error)

// addCompletion goes by the placeholders of the usage line, so a new command needs no code here.
func (a *app) addCompletion(cmd *cobra.Command) {
	placeholders := strings.Fields(strings.NewReplacer("[", "", "]", "").Replace(cmd.Use))[1:]
	if !cmd.HasSubCommands() && cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, word string) ([]string, cobra.ShellCompDirective) {
			at := len(args)
			if strings.HasSuffix(cmd.Use, "...") {
				at = min(at, len(placeholders)-1)
			}
			if at >= len(placeholders) {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return a.completeWith(a.completerOf(cmd, placeholders[at]))(cmd, args, word)
		}
	}
	if flag := cmd.Flags().Lookup("to"); flag != nil && flag.Value.Type() == "NODE" {
		a.completeFlag(cmd, "to", a.completerOf(cmd, "NODE"))
	}
	if cmd.HasParent() && cmd.Parent().Name() == "branch" {
		a.completeFlag(cmd, "from", siblingNames)
	}
	a.completeFlag(cmd, "tenant", tenantNames(""))
}

func (a *app) completeFlag(cmd *cobra.Command, name string, candidates completer) {
	if cmd.Flags().Lookup(name) != nil {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, a.completeWith(candidates)))
	}
}

// completerOf returns nil for a name that the user makes up.
func (a *app) completerOf(cmd *cobra.Command, placeholder string) completer {
	group, creates := cmd.Parent().Name(), cmd.Name() == "create" || cmd.Name() == "import"
	switch {
	case strings.HasPrefix(placeholder, "TENANT/") && creates:
		return tenantNames("/")
	case strings.HasPrefix(placeholder, "TENANT/"):
		return branchNames
	case creates:
		return nil
	case placeholder == "TENANT", placeholder == "NAME" && group == "tenant":
		return tenantNames("")
	case placeholder == "KEY=VALUE...":
		return settingNames
	case placeholder == "POLICY":
		return oneOf(string(schemas.PolicyActive), string(schemas.PolicyPause), string(schemas.PolicyPauseForRestart))
	case placeholder == "NODE" && group == "safekeeper":
		return safekeeperIDs
	case placeholder == "NODE":
		return pageserverIDs
	case placeholder == "ID" && group == "op":
		return operationIDs(cmd.Name() != "show" && cmd.Name() != "wait")
	case placeholder == "ROLE", placeholder == "ID":
		return a.processNames
	case strings.Contains(placeholder, "|"):
		return oneOf(strings.Split(placeholder, "|")...)
	}
	return nil
}

func oneOf(words ...string) completer {
	return func(context.Context, *controller.Client, []string, string) ([]string, error) { return words, nil }
}

// completeWith offers nothing if the cluster does not answer: a shell has no place for an error.
func (a *app) completeWith(candidates completer) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, word string) (found []string, how cobra.ShellCompDirective) {
		how = cobra.ShellCompDirectiveNoFileComp
		if candidates == nil || applyEnvironment(cmd.Flags()) != nil {
			return nil, how
		}
		api, err := a.connect()
		if err != nil {
			return nil, how
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		found, _ = candidates(ctx, api, args, word)
		found = slices.DeleteFunc(found, func(candidate string) bool { return !strings.HasPrefix(candidate, word) })
		if len(found) > 0 && (strings.HasSuffix(found[0], "/") || strings.HasSuffix(found[0], "=")) {
			how |= cobra.ShellCompDirectiveNoSpace
		}
		return found, how
	}
}

func each[T any](items []T, err error) func(func(T) string) ([]string, error) {
	return func(name func(T) string) (names []string, _ error) {
		for _, item := range items {
			names = append(names, name(item))
		}
		return names, err
	}
}

func tenantNames(suffix string) completer {
	return func(ctx context.Context, api *controller.Client, _ []string, _ string) ([]string, error) {
		return each(api.Tenants(ctx))(func(t schemas.Tenant) string { return t.Name + suffix })
	}
}

func branchNames(ctx context.Context, api *controller.Client, args []string, word string) ([]string, error) {
	tenant, _, hasTenant := strings.Cut(word, "/")
	if !hasTenant {
		return tenantNames("/")(ctx, api, args, word)
	}
	return each(api.Branches(ctx, tenant))(func(b schemas.Branch) string { return tenant + "/" + b.Name })
}

// siblingNames are the branches of the tenant that the first argument names.
func siblingNames(ctx context.Context, api *controller.Client, args []string, _ string) ([]string, error) {
	if len(args) == 0 {
		return nil, nil
	}
	tenant, _, _ := strings.Cut(args[0], "/")
	return each(api.Branches(ctx, tenant))(func(b schemas.Branch) string { return b.Name })
}

func settingNames(ctx context.Context, api *controller.Client, args []string, _ string) ([]string, error) {
	tenant, err := api.Tenant(ctx, args[0])
	return each(slices.Sorted(maps.Keys(tenant.Settings)), err)(func(name string) string { return name + "=" })
}

func pageserverIDs(ctx context.Context, api *controller.Client, _ []string, _ string) ([]string, error) {
	return each(api.Pageservers(ctx))(func(p schemas.Pageserver) string {
		return fmt.Sprintf("%d\t%s, %d attached", p.ID, p.Availability, p.Attached)
	})
}

func safekeeperIDs(ctx context.Context, api *controller.Client, _ []string, _ string) ([]string, error) {
	return each(api.Safekeepers(ctx))(func(s schemas.Safekeeper) string { return fmt.Sprintf("%d\t%s", s.ID, s.Availability) })
}

func operationIDs(onlyRunning bool) completer {
	return func(ctx context.Context, api *controller.Client, _ []string, _ string) ([]string, error) {
		return each(api.FindOperations(ctx, controller.OperationFilter{Running: onlyRunning}))(func(op schemas.Operation) string {
			return fmt.Sprintf("%s\t%s (%s)", oneLine(string(op.ID)), summaryOf(op), op.Status)
		})
	}
}

// processNames are the local cluster's roles and, after one of them, its ids.
func (a *app) processNames(_ context.Context, _ *controller.Client, args []string, _ string) (ids []string, err error) {
	cluster, err := local.Open(a.dir)
	if err != nil {
		return nil, err
	}
	processes := logs.Processes(logDir(cluster))
	if len(args) == 0 {
		return rolesOf(processes), nil
	}
	for _, process := range processes {
		if id, ok := strings.CutPrefix(process, args[0]+"-"); ok {
			ids = append(ids, id)
		}
	}
	return ids, nil
}
