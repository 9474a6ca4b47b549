package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

const operationHeader = "ID STATUS STARTED TOOK SUMMARY PROGRESS"

func (a *app) opList() *cobra.Command {
	var filter controller.OperationFilter
	cmd := listing(a, "list", "List the newest operations", func(ctx context.Context, api *controller.Client, _ []string) ([]schemas.Operation, error) {
		if filter.Limit < 1 || filter.Limit > 1000 {
			return nil, usagef("--limit cannot be %d: write a number from 1 to 1000", filter.Limit)
		}
		return api.FindOperations(ctx, filter)
	}, operationHeader, operationCells)
	flags := cmd.Flags()
	flags.StringVar(&filter.Tenant, "tenant", "", "only those on this tenant")
	flags.StringVar(&filter.Branch, "branch", "", "only those on a branch of this name")
	flags.StringVar(&filter.Node, "node", "", "only those on this node, such as pageserver-2 or safekeeper-1")
	flags.BoolVar(&filter.Running, "running", false, "only those that have not ended")
	flags.BoolVar(&filter.TopLevel, "top-level", false, "leave out those that another operation started")
	flags.IntVar(&filter.Limit, "limit", 100, "how many to list")
	return cmd
}

func operationCells(op schemas.Operation) []any {
	return []any{oneLine(string(op.ID)), op.Status, clock(op.StartedAt), took(op), summaryOf(op), progressText(op.Progress)}
}

// took is how long an operation ran, or has run so far.
func took(op schemas.Operation) time.Duration {
	length := op.EndedAt.Sub(op.StartedAt)
	if op.EndedAt.IsZero() {
		length = max(time.Since(op.StartedAt), 0)
	}
	if length < 10*time.Second {
		return length.Round(10 * time.Millisecond)
	}
	return length.Round(time.Second)
}

func progressText(p *schemas.Progress) string {
	if p == nil {
		return ""
	}
	return describeProgress(*p)
}
