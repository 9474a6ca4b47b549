// Package cli is the varve command line.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/rest"
)

// The exit statuses.
const (
	exitSuccess = 0
	exitFailure = 1
	exitUsage   = 2
)

// app holds the flags that every command takes.
type app struct {
	dir, api, token string
	json            bool

	ran     bool // The command line was understood.
	printed bool // Standard output has its one value.
}

// usageError is wrong use that only a command itself can notice.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Main runs one command and returns its exit status.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	a := &app{}
	root := a.root()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitSuccess
	}
	status := exitFailure
	fmt.Fprintln(os.Stderr, "varve:", err)
	if _, wrongUse := errors.AsType[usageError](err); wrongUse || !a.ran {
		status, err = exitUsage, schemas.Errorf(schemas.CodeInvalid, "%w", err)
		fmt.Fprintf(os.Stderr, "Run `%s --help` for usage.\n", cmd.CommandPath())
	}
	if a.json && !a.printed {
		_ = a.print(rest.ProblemOf(err), nil) // The failure is reported already.
	}
	return status
}

func (a *app) root() *cobra.Command {
	root := group("varve", "Bottomless, branchable storage for unmodified PostgreSQL",
		a.up(), a.down(), a.status(), a.logs(), a.doctor(), a.local(), a.tokenCommand(), a.serve(), a.version(),
		a.tenant(), a.branch(), a.endpoint(), a.psql(), a.export(), a.importTenant(), a.promote(), a.slot(),
		a.relocate(), a.split(), a.migrate(), a.vacuum(), a.scrubStore(), a.recover(),
		a.pageserver(), a.safekeeper(), a.txn(), a.op(), a.debug())
	root.Long = root.Short + ".\n\nEach flag has a variable: --pg-bin is VARVE_PG_BIN, or the text of the file that VARVE_PG_BIN_FILE names."
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return explainValue(err) })
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(checkEnvironment(cmd), applyEnvironment(cmd.Flags()), cmd.ValidateRequiredFlags(), checkAPI(a.api))
		a.ran = err == nil
		return err
	}
	home, _ := os.UserHomeDir() // With none, the default is in the working directory.
	flags := root.PersistentFlags()
	flags.StringVar(&a.dir, "dir", filepath.Join(home, ".varve"), "the local cluster's folder")
	flags.StringVar(&a.api, "api", "", "the controller's URL, or several with commas between (default: the local cluster's)")
	flags.StringVar(&a.token, "token", "", "the API's token; VARVE_TOKEN keeps it out of the process list")
	flags.BoolVar(&a.json, "json", false, "print one JSON value")
	a.addHelp(root)
	return root
}

// group is a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			fmt.Fprint(os.Stderr, cmd.UsageString(), "\n")
			return usagef("name a command")
		}
		if alike := cmd.SuggestionsFor(args[0]); len(alike) > 0 {
			return usagef("there is no command %q: did you mean %s?", args[0], strings.Join(alike, " or "))
		}
		return usagef("there is no command %q", args[0])
	}
	cmd.AddCommand(commands...)
	return cmd
}

// command takes its argument count from use, in which optional ones are in brackets.
func command(use, short string, run func(ctx context.Context, args []string) error) *cobra.Command {
	most := strings.Count(use, " ")
	least := most - strings.Count(use, "[")
	return &cobra.Command{
		Use: use, Short: short,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) < least || len(args) > most {
				return usagef("write it as `%s`", cmd.UseLine())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return run(cmd.Context(), args) },
	}
}

// remote is a command that calls the controller.
func (a *app) remote(use, short string, run func(ctx context.Context, api *controller.Client, args []string) error) *cobra.Command {
	return command(use, short, func(ctx context.Context, args []string) error {
		api, err := a.connect()
		if err != nil {
			return err
		}
		err = run(ctx, api, args)
		if errors.Is(err, syscall.ECONNREFUSED) && a.api == "" {
			return fmt.Errorf("%w: start the cluster with `varve up`", err)
		}
		return err
	})
}

// connect returns a client of the controller that --api names, or else of the local cluster's.
func (a *app) connect() (*controller.Client, error) {
	token := schemas.Secret(a.token)
	if a.api == "" {
		cluster, err := local.Open(a.dir)
		return controller.New(cluster.API(), cmp.Or(token, cluster.Token)), err
	}
	if token == "" {
		return nil, usagef("--api needs a token: set VARVE_TOKEN to what `varve token` prints on the cluster's machine")
	}
	return controller.New(a.api, token), nil
}
