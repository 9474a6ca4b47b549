package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// sections orders the commands in `varve --help`. One that is not named comes last.
var sections = []struct{ title, commands string }{
	{"A cluster", "up down status logs doctor local token serve"},
	{"Databases", "tenant branch endpoint psql import promote export"},
	{"Operations", "op relocate split migrate pageserver safekeeper vacuum scrub recover"},
}

// examples are by a command's path. A command may also set its own.
var examples = map[string][]string{
	"":            {"up --detach", "tenant create shop", "psql shop/main", "branch create shop/dev --at 10m", "status"},
	"up":          {"up --detach", "up --store s3://my-bucket/varve --pageservers 5"},
	"down":        {"down"},
	"status":      {"status", "status --api http://10.0.0.5:7480 --json"},
	"logs":        {"logs pageserver 2 --follow", "logs --lines 20"},
	"doctor":      {"doctor", "doctor --store s3://my-bucket/varve"},
	"token":       {"token"},
	"version":     {"version"},
	"local kill":  {"local kill safekeeper 2"},
	"local start": {"local start safekeeper 2"},

	"serve controller": {"serve controller --listen 10.0.0.5:7480 --temporal 10.0.0.4:7233 --catalog postgres://varve@10.0.0.3/varve --store s3://my-bucket/varve"},
	"serve worker":     {"serve worker --listen 10.0.0.5:7484 --temporal 10.0.0.4:7233 --catalog postgres://varve@10.0.0.3/varve --store s3://my-bucket/varve"},
	"serve pageserver": {"serve pageserver --id 1 --dir /var/lib/varve/pageserver --api http://10.0.0.5:7480 --listen 10.0.1.1:7491 --data-listen 10.0.1.1:7492 --store s3://my-bucket/varve"},
	"serve safekeeper": {"serve safekeeper --id 1 --dir /var/lib/varve/safekeeper --api http://10.0.0.5:7480 --listen 10.0.2.1:7493 --data-listen 10.0.2.1:7494 --store s3://my-bucket/varve"},
	"serve compute":    {"serve compute --id 1 --dir /var/lib/varve/compute --api http://10.0.0.5:7480 --listen 10.0.3.1:7485 --data-listen 10.0.3.1:5432"},

	"tenant create":  {"tenant create shop", "tenant create shop --partitions 4 --pg-version 17"},
	"tenant show":    {"tenant show shop"},
	"tenant set":     {"tenant set shop pitr=30d gc_horizon=1GB"},
	"tenant compact": {"tenant compact shop"},
	"tenant list":    {"tenant list"},
	"tenant delete":  {"tenant delete shop --yes"},
	"branch create":  {"branch create shop/dev", "branch create shop/before-the-mistake --at 10m", "branch create shop/feature/JIRA-12 --from dev"},
	"branch show":    {"branch show shop/main"},
	"branch reset":   {"branch reset shop/main --at 10m", "branch reset shop/dev --from main"},
	"branch list":    {"branch list shop"},
	"branch delete":  {"branch delete shop/dev"},
	"endpoint start": {"endpoint start shop/main"},
	"endpoint stop":  {"endpoint stop shop/main"},
	"endpoint list":  {"endpoint list"},
	"psql":           {"psql shop/main", "psql shop/dev -- -f schema.sql"},
	"export":         {"export shop/main --to ./pgdata", "export shop/main --to ./yesterday --at 24h"},

	"op list":   {"op list", "op list --tenant shop --running", "op list --node pageserver-2"},
	"op show":   {"op show relocate-shop-k3v7q2m4xa"},
	"op wait":   {"op wait relocate-shop-k3v7q2m4xa"},
	"op cancel": {"op cancel relocate-shop-k3v7q2m4xa"},
	"op pause":  {"op pause split-shop-p5d2wq7hne"},
	"op resume": {"op resume split-shop-p5d2wq7hne"},
	"relocate":  {"relocate shop --to 2", "relocate shop --partition 3 --to 1 --no-wait"},
	"migrate":   {"migrate shop/main --safekeepers 1,2,4", "migrate shop --safekeepers 2,3,4"},
	"vacuum":    {"vacuum --dry-run", "vacuum shop"},
	"scrub":     {"scrub", "scrub shop"},
	"recover":   {"recover"},

	"pageserver list":         {"pageserver list"},
	"pageserver failover":     {"pageserver failover 2"},
	"pageserver decommission": {"pageserver decommission 2", "pageserver decommission 2 --credentials-revoked"},
	"safekeeper list":         {"safekeeper list"},
	"safekeeper status":       {"safekeeper status 3 offline"},
	"safekeeper migrate":      {"safekeeper migrate 3 --to 4", "safekeeper migrate 3 --limit 100"},
	"safekeeper scrub":        {"safekeeper scrub 3 --dry-run"},
	"safekeeper decommission": {"safekeeper decommission 3"},
	"txn list":                {"txn list shop"},
	"debug layers":            {"debug layers shop/main > layers.svg"},

	"completion bash":       {"completion bash > ~/.local/share/bash-completion/completions/varve"},
	"completion zsh":        {"completion zsh > ~/.zfunc/_varve"},
	"completion fish":       {"completion fish > ~/.config/fish/completions/varve.fish"},
	"completion powershell": {"completion powershell > varve.ps1"},
}

// addHelp gives every command its section, its examples and its completion.
func (a *app) addHelp(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	for _, section := range sections {
		root.AddGroup(&cobra.Group{ID: section.title, Title: section.title + ":"})
		for _, cmd := range root.Commands() {
			if slices.Contains(strings.Fields(section.commands), cmd.Name()) {
				cmd.GroupID = section.title
			}
		}
	}
	a.addHelpBelow(root)
}

func (a *app) addHelpBelow(cmd *cobra.Command) {
	var lines []string
	for _, example := range examples[pathOf(cmd)] {
		lines = append(lines, "  varve "+example)
	}
	for _, child := range cmd.Commands() {
		a.addHelpBelow(child)
		if first, _, _ := strings.Cut(child.Example, "\n"); cmd.HasParent() { // A group shows one of each.
			lines = append(lines, first)
		}
	}
	if cmd.Example == "" {
		cmd.Example = strings.Join(lines, "\n")
	}
	a.addCompletion(cmd)
}

// pathOf returns the words between "varve" and a command's arguments.
func pathOf(cmd *cobra.Command) string {
	_, path, _ := strings.Cut(cmd.CommandPath(), " ")
	return path
}
