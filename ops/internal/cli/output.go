package cli

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	controller "github.com/pgvarve/varve/services/controller/client"
)

// table aligns rows of text.
type table struct{ out *tabwriter.Writer }

func (t table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = fmt.Sprint(cell)
	}
	_, _ = fmt.Fprintln(t.out, strings.Join(texts, "\t")) // Flush reports a failure.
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
	var aligned bytes.Buffer
	columns := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	draw(table{columns})
	if err := columns.Flush(); err != nil {
		return err
	}
	out := bufio.NewWriter(os.Stdout)
	for line := range strings.Lines(aligned.String()) {
		_, _ = fmt.Fprintln(out, strings.TrimRight(line, " \n")) // Empty cells at its end were padded. Flush reports a failure.
	}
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
