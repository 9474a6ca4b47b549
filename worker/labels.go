package worker

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"

	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/labels"
)

// labeller gives every workflow, whoever started it, a summary and search attributes, and
// gives its children those and a readable id. A child that is born with them adds no event.
type labeller struct {
	interceptor.WorkerInterceptorBase
	// searchable says whether the namespace has the attributes. A workflow that sets one
	// which it lacks cannot go on.
	searchable func() bool
}

func (l *labeller) InterceptWorkflow(_ workflow.Context, next interceptor.WorkflowInboundInterceptor) interceptor.WorkflowInboundInterceptor {
	return &runLabeller{interceptor.WorkflowInboundInterceptorBase{Next: next}, l.searchable}
}

type runLabeller struct {
	interceptor.WorkflowInboundInterceptorBase
	searchable func() bool
}

func (r *runLabeller) Init(next interceptor.WorkflowOutboundInterceptor) error {
	return r.Next.Init(&childLabeller{WorkflowOutboundInterceptorBase: interceptor.WorkflowOutboundInterceptorBase{Next: next}, searchable: r.searchable})
}

func (r *runLabeller) ExecuteWorkflow(ctx workflow.Context, in *interceptor.ExecuteWorkflowInput) (any, error) {
	info := workflow.GetInfo(ctx)
	own := labelsOf(info.WorkflowType.Name, in.Args)
	workflow.SetCurrentDetails(ctx, own.Summary())
	if recorded(ctx, "summary", info.Memo.GetFields()[schemas.MemoSummary] == nil) {
		if err := workflow.UpsertMemo(ctx, map[string]any{schemas.MemoSummary: own.Summary()}); err != nil {
			return nil, err
		}
	}
	wanted := keywords(own)
	if recorded(ctx, "search-attributes", len(wanted) > 0 && !hasKeywords(ctx) && r.searchable()) {
		if err := workflow.UpsertTypedSearchAttributes(ctx, wanted...); err != nil {
			return nil, err
		}
	}
	return r.Next.ExecuteWorkflow(ctx, in)
}

// recorded returns wanted, and in a replay what it returned at first. Only a yes leaves a
// marker in the history, so a history from before the change replays as a no.
func recorded(ctx workflow.Context, change string, wanted bool) bool {
	return (wanted || workflow.IsReplaying(ctx)) && workflow.GetVersion(ctx, change, workflow.DefaultVersion, 1) == 1
}

func labelsOf(workflowType string, args []any) labels.Labels {
	var input any
	if len(args) > 0 {
		input = args[0]
	}
	return labels.Of(schemas.WorkflowName(workflowType), input)
}

func keywords(of labels.Labels) (updates []temporal.SearchAttributeUpdate) {
	for _, attribute := range labels.Attributes {
		if value := of.Keyword(attribute); value != "" {
			updates = append(updates, temporal.NewSearchAttributeKeyKeyword(attribute).ValueSet(value))
		}
	}
	return updates
}

func hasKeywords(ctx workflow.Context) bool {
	have := workflow.GetTypedSearchAttributes(ctx)
	for _, attribute := range labels.Attributes {
		if have.ContainsKey(temporal.NewSearchAttributeKeyKeyword(attribute)) {
			return true
		}
	}
	return false
}

type childLabeller struct {
	interceptor.WorkflowOutboundInterceptorBase
	searchable func() bool
	named      int // The children that it has given an id.
}

// ExecuteChildWorkflow fills in what the parent left out. Of these, a replay compares only the id.
func (c *childLabeller) ExecuteChildWorkflow(ctx workflow.Context, workflowType string, args ...any) workflow.ChildWorkflowFuture {
	child, options := labelsOf(workflowType, args), workflow.GetChildWorkflowOptions(ctx)
	if options.WorkflowID == "" && recorded(ctx, "child-ids", true) {
		c.named++
		parent := sha256.Sum256([]byte(workflow.GetInfo(ctx).OriginalRunID)) // A reset keeps this one.
		options.WorkflowID = string(child.ID(fmt.Sprintf("%x-%d", parent[:5], c.named)))
	}
	options.StaticSummary = cmp.Or(options.StaticSummary, child.Summary())
	memo := map[string]any{schemas.MemoSummary: options.StaticSummary}
	maps.Copy(memo, options.Memo)
	options.Memo = memo
	if options.TypedSearchAttributes.Size() == 0 && c.searchable() {
		options.TypedSearchAttributes = temporal.NewSearchAttributes(keywords(child)...)
	}
	return c.Next.ExecuteChildWorkflow(workflow.WithChildOptions(ctx, options), workflowType, args...)
}
