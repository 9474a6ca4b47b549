package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	controller "github.com/pgvarve/varve/services/controller/client"
)

// table aligns rows of text.
type table struct{ out *tabwriter.Writer }

func (t table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = fmt.Sprint(cell)
	}
	_, _ = fmt.Fprintln(t.out, strings.TrimRight(strings.Join(texts, "\t"), "\t")) // Flush reports a failure.
}

// optional adds a row only if it has a value.
func (t table) optional(name, value string) {
	if value != "" {
		t.row(name, value)
	}
}

// print writes a command's result: value as JSON, or what draw makes of it.
func (a *app) print(value any, draw func(table)) error {
	a.printed = true
	if a.json {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(value)
	}
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	draw(table{out})
	return out.Flush()
}

// listing is a command that prints a row for each item.
func listing[T any](a *app, use, short string, fetch func(context.Context, *controller.Client, []string) ([]T, error),
	header string, cells func(T) []any,
) *cobra.Command {
	return a.remote(use, short, func(ctx context.Context, api *controller.Client, args []string) error {
		items, err := fetch(ctx, api, args)
		if err != nil {
			return err
		}
		return a.print(append([]T{}, items...), func(t table) {
			t.row(strings.ReplaceAll(header, " ", "\t"))
			for _, item := range items {
				t.row(cells(item)...)
			}
		})
	})
}

// whole adapts a listing that takes no argument.
func whole[T any](fetch func(*controller.Client, context.Context) ([]T, error)) func(context.Context, *controller.Client, []string) ([]T, error) {
	return func(ctx context.Context, api *controller.Client, _ []string) ([]T, error) { return fetch(api, ctx) }
}

func progressf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func joined[T any](items []T) string {
	if len(items) == 0 {
		return "-"
	}
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(items), "[]"), " ", ",")
}

// askFirst makes a destructive command ask, when standard input is a terminal.
func askFirst(cmd *cobra.Command, question string) *cobra.Command {
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask first")
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		if *yes || !term.IsTerminal(int(os.Stdin.Fd())) {
			return nil
		}
		fmt.Fprintf(os.Stderr, question+" [y/N] ", args[0])
		answers := make(chan string, 1)
		go func() {
			line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // No answer is a no.
			answers <- strings.ToLower(strings.TrimSpace(line))
		}()
		select {
		case answer := <-answers:
			if answer == "y" || answer == "yes" {
				return nil
			}
		case <-cmd.Context().Done():
		}
		return errors.New("nothing was deleted")
	}
	return cmd
}
