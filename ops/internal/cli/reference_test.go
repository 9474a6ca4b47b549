package cli

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var update = flag.Bool("update", false, "rewrite docs/cli.md")

// commandsBelow returns cmd and the visible commands under it, parents first.
func commandsBelow(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, child := range cmd.Commands() {
		if child.IsAvailableCommand() {
			all = append(all, commandsBelow(child)...)
		}
	}
	return all
}

func TestEveryCommandHasAnExampleThatItAccepts(t *testing.T) {
	for _, cmd := range commandsBelow(new(app).root()) {
		shown := false
		for line := range strings.Lines(cmd.Example) {
			if _, args, found := strings.Cut(line, "varve "); found && !strings.HasPrefix(strings.TrimSpace(line), "#") {
				path, err := parseExample(args)
				if shown = shown || strings.HasPrefix(path, cmd.CommandPath()); err != nil {
					t.Errorf("%s: %v", strings.TrimSpace(line), err)
				}
			}
		}
		if !shown {
			t.Errorf("`%s --help` has no example: add one in help.go", cmd.CommandPath())
		}
	}
}

var shellWord = regexp.MustCompile(`(?:[^\s'"]|'[^']*'|"[^"]*")+`)

// parseExample checks a command line up to the point at which it would run.
func parseExample(line string) (path string, err error) {
	var args []string
	for _, word := range shellWord.FindAllString(line, -1) {
		if word == ">" || word == "|" || word == "#" {
			break
		}
		args = append(args, strings.NewReplacer(`'`, "", `"`, "").Replace(word))
	}
	cmd, args, err := new(app).root().Find(args)
	if err == nil {
		err = cmd.ParseFlags(args)
	}
	if cmd.HasSubCommands() {
		err = errors.New("there is no such command")
	}
	return cmd.CommandPath(), errors.Join(err, cmd.ValidateArgs(cmd.Flags().Args()), cmd.ValidateRequiredFlags())
}

func TestReferenceIsCurrent(t *testing.T) {
	const path = "../../../docs/cli.md"
	t.Setenv("HOME", "~")
	want := reference(new(app).root())
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); string(got) != want {
		t.Errorf("docs/cli.md is out of date: run `make docs` (%v)", err)
	}
}

var tableText = strings.NewReplacer("|", `\|`, "<", "&lt;", "\n", " ")

func reference(root *cobra.Command) string {
	var index, pages strings.Builder
	for _, cmd := range commandsBelow(root) {
		if cmd.HasSubCommands() {
			continue
		}
		name := cmd.CommandPath()
		fmt.Fprintf(&index, "| [`%s`](#%s) | %s |\n", pathOf(cmd), strings.ReplaceAll(name, " ", "-"), tableText.Replace(cmd.Short))
		fmt.Fprintf(&pages, "\n## %s\n\n`%s %s`\n\n%s\n\n```sh\n%s\n```\n%s", name, cmd.Parent().CommandPath(), cmd.Use, prose(cmd),
			regexp.MustCompile(`(?m)^  `).ReplaceAllString(strings.TrimRight(cmd.Example, "\n"), ""), flagTable(cmd.LocalFlags()))
	}
	return "<!-- Generated from the commands by `make docs`. Do not edit. -->\n\n# Command line\n\n" + prose(root) + "\n\n" +
		"[Operating Varve](operations.md#the-command-line) describes the output and the exit statuses. Every command takes these flags:\n" +
		flagTable(root.PersistentFlags()) + "\n| Command | Does |\n| --- | --- |\n" + index.String() + pages.String()
}

// prose returns a command's description, in which Markdown keeps indented lines as they are.
func prose(cmd *cobra.Command) string {
	if cmd.Long == "" || strings.HasPrefix(pathOf(cmd), "completion") { // Cobra's own text has headings.
		return cmd.Short + "."
	}
	return strings.ReplaceAll(strings.TrimSpace(cmd.Long), "\n  ", "\n    ")
}

func flagTable(flags *pflag.FlagSet) (table string) {
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Hidden || f.Name == "help" {
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		name := strings.TrimSpace("--" + f.Name + " " + strings.ToUpper(strings.TrimSuffix(value, "Array")))
		if f.Shorthand != "" {
			name = "-" + f.Shorthand + ", " + name
		}
		var otherwise string
		switch {
		case f.Annotations[cobra.BashCompOneRequiredFlag] != nil:
			otherwise = "required"
		case !strings.Contains(" false 0 0s [] ", " "+f.DefValue+" ") && f.DefValue != "":
			otherwise = "`" + f.DefValue + "`"
		}
		table += fmt.Sprintf("| `%s` | `%s` | %s | %s |\n", name, variableOf(f.Name), otherwise, tableText.Replace(usage))
	})
	if table == "" {
		return ""
	}
	return "\n| Flag | Variable | Default | |\n| --- | --- | --- | --- |\n" + table
}
