package cli

import (
	"context"
	"net/url"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/pgproc"
)

func (a *app) endpoint() *cobra.Command {
	return group("endpoint", "Run PostgreSQL on branches",
		a.onBranch("start TENANT/BRANCH", "Start a branch's endpoint, keep it up, and print the URL that leads straight to it",
			func(ctx context.Context, api *controller.Client, tenant, branch string) error {
				endpoint, err := noted(api.StartEndpoint(ctx, tenant, branch))
				if err != nil {
					return err
				}
				return a.print(endpoint, func(t table) { t.row(endpoint.URL) })
			}),
		a.onBranch("stop TENANT/BRANCH", "Stop a branch's endpoint",
			func(ctx context.Context, api *controller.Client, tenant, branch string) error {
				if err := api.StopEndpoint(ctx, tenant, branch); err != nil {
					return err
				}
				return a.print(map[string]string{"tenant": tenant, "branch": branch}, func(t table) { t.row("Stopped " + tenant + "/" + branch) })
			}),
		listing(a, "list", "List the endpoints", whole((*controller.Client).Endpoints), "BRANCH STATE PID DATA-DIR NOTICE",
			func(e schemas.Endpoint) []any {
				return []any{e.Tenant + "/" + e.Branch, e.State, e.PID, e.DataDir, e.Notice}
			}))
}

// noted passes on what a start has to say.
func noted(endpoint schemas.Endpoint, err error) (schemas.Endpoint, error) {
	if endpoint.Notice != "" {
		progressf("Note: %s", endpoint.Notice)
	}
	return endpoint, err
}

func (a *app) psql() *cobra.Command {
	var psqlArgs []string
	cmd := a.onBranch("psql TENANT/BRANCH [-- ARGS]", "Run psql on a branch, and wake its endpoint if need be",
		func(ctx context.Context, api *controller.Client, tenant, branch string) error {
			program, err := a.findPsql(ctx, api, tenant)
			if err != nil {
				return err
			}
			endpoint, err := noted(api.WakeEndpoint(ctx, tenant, branch))
			if err != nil {
				return err
			}
			env, err := libpqEnvironment(endpoint.URL)
			if err != nil {
				return err
			}
			return syscall.Exec(program, append([]string{program}, psqlArgs...), env)
		})
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 || len(args) > 1 && cmd.ArgsLenAtDash() != 1 {
			return usagef("write it as `varve psql TENANT/BRANCH [-- ARGS]`")
		}
		psqlArgs = args[1:]
		return nil
	}
	return cmd
}

// findPsql prefers the tenant's own version: an older psql's \d commands can fail.
func (a *app) findPsql(ctx context.Context, api *controller.Client, name string) (string, error) {
	tenant, err := api.Tenant(ctx, name)
	if err != nil {
		return "", err
	}
	cluster, _ := local.Open(a.dir) // With no local cluster, only the usual places are searched.
	return pgproc.FindClient(cluster.PGBin, tenant.PGVersion, "psql")
}

// libpqEnvironment points psql at the URL through variables, which keeps the password
// out of the process list and lets the user's arguments name another database.
func libpqEnvironment(endpointURL string) ([]string, error) {
	target, err := url.Parse(endpointURL)
	if err != nil {
		return nil, err
	}
	password, _ := target.User.Password()
	for name, value := range map[string]string{
		"PGHOST": target.Hostname(), "PGPORT": target.Port(), "PGUSER": target.User.Username(), "PGPASSWORD": password,
		"PGDATABASE": strings.TrimPrefix(target.Path, "/"), "PGSSLMODE": target.Query().Get("sslmode"),
		"PGOPTIONS":  strings.TrimSpace(os.Getenv("PGOPTIONS") + " " + target.Query().Get("options")),
		"PGHOSTADDR": "", "PGSERVICE": "", // These would send it elsewhere.
	} {
		if err = os.Unsetenv(name); value != "" {
			err = os.Setenv(name, value)
		}
		if err != nil {
			return nil, err
		}
	}
	return os.Environ(), nil
}
