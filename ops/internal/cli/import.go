package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/ops/internal/pack"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/conninfo"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) importTenant() *cobra.Command {
	var (
		cmd     *cobra.Command
		from    string
		request schemas.ImportRequest
	)
	cmd = a.starting("import TENANT", "Make a tenant from a running PostgreSQL, a stopped one's folder, or a base backup",
		func(ctx context.Context, api *controller.Client, args []string) (started schemas.Started, wait func() error, err error) {
			if request.Partitions == 0 {
				return started, nil, usagef("a tenant cannot have 0 partitions: leave --partitions out for one")
			}
			request.Secondaries = given(cmd, "secondaries")
			dir, err := readOrigin(from, &request)
			if err != nil {
				return started, nil, err
			}
			if started, err = api.Import(ctx, args[0], request); err != nil {
				return started, nil, err
			}
			uploaded := startUpload(ctx, api, started.ID, dir)
			if noWait, _ := cmd.Flags().GetBool("no-wait"); noWait { // The files need this process all the same.
				return started, nil, uploaded()
			}
			return started, func() error {
				op, err := follow(ctx, api, started.ID)
				if err = cmp.Or(uploaded(), err, outcome(op, schemas.StatusCompleted)); err != nil {
					return err
				}
				return a.showImported(api.Tenant(ctx, args[0]))
			}, nil
		})
	cmd.PreRun = func(*cobra.Command, []string) { from = hideFromProcessList(from) }
	requiredString(cmd, &from, "from", "a URL or a key=value string, as for psql; or a data directory")
	cmd.Flags().BoolVar(&request.Follow, "follow", false, "keep main up with the source, until varve promote")
	cmd.Flags().Uint32Var((*uint32)(&request.Partitions), "partitions", 1, "how many partitions: a power of two")
	cmd.Flags().Int("secondaries", 1, "how many secondaries for each partition")
	cmd.Example = "  varve import shop --from postgres://replicator@db.example.com/shop --follow\n  varve import shop --from /backups/shop"
	return cmd
}

// readOrigin fills in a request's source or upload, and returns the folder for the latter.
func readOrigin(from string, request *schemas.ImportRequest) (*pack.Dir, error) {
	if info, err := os.Stat(from); (err != nil || !info.IsDir()) && conninfo.Looks(from) {
		source, err := conninfo.Resolve(from, warn)
		request.Source = &source
		return nil, err
	}
	if request.Follow {
		return nil, usagef("only a server can be followed: give its URL, or leave --follow out")
	}
	dir, err := pack.Open(from)
	if err == nil {
		request.Upload = dir.Version
	}
	return dir, err
}

func warn(text string) { progressf("Warning: %s", text) }

// hideFromProcessList blanks a connection string that may hold a password where ps reads
// it, which is the memory of os.Args itself. It returns a copy, as the text may lie there.
func hideFromProcessList(text string) string {
	text = strings.Clone(text)
	if !conninfo.Looks(text) {
		return text
	}
	for _, arg := range os.Args {
		if strings.HasSuffix(arg, text) {
			copy(unsafe.Slice(unsafe.StringData(arg), len(arg))[len(arg)-len(text):], strings.Repeat("*", len(text)))
		}
	}
	return text
}

func (a *app) showImported(tenant schemas.Tenant, err error) error {
	if err == nil && tenant.Import != nil {
		for _, warning := range tenant.Import.Warnings {
			warn(warning)
		}
	}
	return a.showTenant(tenant, err)
}

func drawImport(t table, f *schemas.Following) {
	if f == nil {
		return
	}
	t.row("Source", fmt.Sprintf("%s (%s)", f.Source, f.State))
	t.optional("Slot", f.Slot)
	if f.LSN != 0 {
		t.row("Followed to", f.LSN)
	}
	if f.Lag != nil {
		t.row("Lag", fmt.Sprintf("%s, as of %s", schemas.RoughSize(*f.Lag), clock(f.Contact)))
	}
	t.optional("Source error", f.Error)
}

func (a *app) promote() *cobra.Command {
	var in schemas.PromoteInput
	cmd := a.operation("promote TENANT", "Stop following the source, drop the slot, and make main writable",
		func(ctx context.Context, api *controller.Client, args []string) (schemas.Started, func() error, error) {
			in.Tenant = args[0]
			started, err := api.Promote(ctx, in)
			return started, func() error {
				warnOfSlots(ctx, api, in.Tenant)
				return a.showTenant(api.Tenant(ctx, in.Tenant))
			}, err
		})
	cmd.Flags().BoolVar(&in.Force, "force", false, "go on with what Varve holds, if the source is stopped or gone")
	cmd.Example = "  varve promote shop\n  varve promote shop --force"
	return askWhen(cmd, func(args []string) string {
		if !in.Force {
			return ""
		}
		return "Promote " + args[0] + " by force? It will never get the source's commits that it lacks."
	})
}

// warnOfSlots tells of the slots that a tenant has left behind.
func warnOfSlots(ctx context.Context, api *controller.Client, tenant string) {
	slots, _ := api.Slots(ctx) // The operation has succeeded all the same.
	for _, slot := range slots {
		if !slot.InUse && (slot.Tenant == tenant || strings.HasSuffix(slot.Name, "_"+tenant)) {
			warn(fmt.Sprintf("the slot %s is still on %s, and keeps WAL there; the controller keeps trying to drop it (see `varve slot list`): %s", slot.Name, slot.Source, slot.Error))
		}
	}
}

func (a *app) slot() *cobra.Command {
	list := listing(a, "list", "List the slots that Varve has on sources", whole((*controller.Client).Slots), "NAME TENANT SOURCE IN_USE ERROR",
		func(s schemas.Slot) []any { return []any{s.Name, s.Tenant, s.Source, s.InUse, s.Error} })
	list.Example = "  varve slot list"
	forget := a.remote("forget NAME", "Give up dropping a slot whose source is gone for good", func(ctx context.Context, api *controller.Client, args []string) error {
		if err := api.ForgetSlot(ctx, args[0]); err != nil {
			return err
		}
		return a.print(struct{}{}, func(t table) { t.row("Forgot " + args[0]) })
	})
	forget.Example = "  varve slot forget varve_5f0c9e6ab2d14c7e8a3b1d2f4e6c8a01"
	return group("slot", "See the replication slots on the sources of imports", list, forget)
}
