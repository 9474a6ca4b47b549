package cli

import (
	"context"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// release is the version of this source. `make dist` names its files after it.
const release = "0.1.0"

type versionInfo struct {
	Version  string `json:"version"`
	Module   string `json:"module,omitempty"` // What `go install` fetched, which names the commit.
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func (a *app) version() *cobra.Command {
	cmd := command("version", "Print this program's version", func(context.Context, []string) error {
		info := versionInfo{Version: release, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
		if build, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(build.Main.Version, "v") {
			info.Module = build.Main.Version
		}
		return a.print(info, func(t table) {
			t.row("Version", info.Version)
			t.optional("Module", info.Module)
			t.row("Go", info.Go)
			t.row("Platform", info.Platform)
		})
	})
	cmd.Example = "  varve version --json"
	return cmd
}
