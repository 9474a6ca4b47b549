package api

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// courtesyTimeout bounds a cancel that only spares a workflow from being fenced off.
const courtesyTimeout = 2 * time.Second

type (
	policyRequest struct {
		Node string `path:"node_id" doc:"A number, from 1"`
		Body schemas.PolicyRequest
	}
	rollingRestartRequest struct{ Body *schemas.RollingRestartInput }
)

func (a *API) restartRoutes(r router) {
	serveNode(r, "PUT /drain", "drain", "Move a pageserver's attachments to their secondaries", a.startOnNode(schemas.WorkflowDrain))
	serveNode(r, "PUT /fill", "fill", "Promote a pageserver's secondaries until it has its share", a.startOnNode(schemas.WorkflowFill))
	serveNode(r, "DELETE /drain", "cancel-drain", "Cancel a drain, or the wait for a restart that follows it",
		a.cancelOnNode(schemas.WorkflowDrain, schemas.PolicyDraining, schemas.PolicyPauseForRestart))
	serveNode(r, "DELETE /fill", "cancel-fill", "Cancel a fill", a.cancelOnNode(schemas.WorkflowFill, schemas.PolicyFilling))
	serveNode(r, "PUT /policy", "set-policy", "Set a pageserver's scheduling policy by hand", a.setPolicy)
	serve(r, "POST "+prefix+"/rebalance", "rebalance", "Even out the attachments and the secondaries", a.rebalance)
	serve(r, "POST "+prefix+"/rolling-restart", "rolling-restart", "Restart the pageservers, or the safekeepers, one at a time", a.rollingRestart)
}

// serveNode routes a pattern that follows a node's path, under both prefixes.
func serveNode[In, Out any](r router, pattern, id, summary string, handler func(context.Context, *In) (Out, error)) {
	method, verb, _ := strings.Cut(pattern, " ")
	path := "/node/{node_id}" + verb
	serve(r, method+" "+prefix+path, id, summary, handler)
	serve(r, method+" /v1/control"+path, id+"-alias", "The same as "+prefix+path, handler)
}

func (a *API) startOnNode(workflow schemas.WorkflowName) func(context.Context, *nodeRequest) (schemas.Started, error) {
	return func(ctx context.Context, request *nodeRequest) (schemas.Started, error) {
		node, err := schemas.ParseNodeID(request.Node)
		if err != nil {
			return schemas.Started{}, err
		}
		return a.startJob(ctx, workflow, node, fmt.Sprint(workflow, " pageserver ", node), schemas.NodeInput{Node: node})
	}
}

func (a *API) rebalance(ctx context.Context, _ *struct{}) (schemas.Started, error) {
	return a.startJob(ctx, schemas.WorkflowRebalance, 0, "Rebalance the pageservers", schemas.RebalanceInput{})
}

func (a *API) rollingRestart(ctx context.Context, request *rollingRestartRequest) (none schemas.Started, err error) {
	in := cmp.Or(request.Body, &schemas.RollingRestartInput{})
	if _, err := in.Check(); err != nil {
		return none, err
	}
	for _, node := range in.Nodes {
		if _, err := a.Catalog.FindNode(ctx, in.Role, node); err != nil {
			return none, err
		}
	}
	return a.startJob(ctx, schemas.WorkflowRollingRestart, 0, fmt.Sprintf("Restart the %ss in turn", in.Role), in)
}

// startJob begins the workflow's job for it. An orchestrator that polls the policy after a
// 202 would otherwise take Active for the end of a fill that has not begun.
func (a *API) startJob(ctx context.Context, workflow schemas.WorkflowName, node schemas.NodeID, summary string, input any) (none schemas.Started, err error) {
	if err := a.Catalog.CheckJob(ctx, workflow, node); err != nil {
		return none, err
	}
	started, err := a.Temporal.Start(ctx, workflow, summary, input)
	if err != nil {
		return none, err
	}
	if _, err := a.Catalog.BeginJob(ctx, catalog.Holder{Operation: started.ID, Workflow: workflow}, node); err != nil {
		a.tryCancel(ctx, started.ID)
		return none, err
	}
	return started, nil
}

func (a *API) tryCancel(ctx context.Context, id schemas.OperationID) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), courtesyTimeout)
	defer cancel()
	if err := a.Temporal.Cancel(ctx, id); schemas.Retryable(err) {
		slog.WarnContext(ctx, "cannot cancel an operation", "operation", id, "error", err)
	}
}

// cancelOnNode works with Temporal down too: the change of policy fences the workflow off.
func (a *API) cancelOnNode(workflow schemas.WorkflowName, policies ...schemas.Policy) func(context.Context, *nodeRequest) (schemas.Pageserver, error) {
	return func(ctx context.Context, request *nodeRequest) (none schemas.Pageserver, err error) {
		node, err := a.showPageserver(ctx, request)
		if err != nil {
			return none, err
		}
		if !slices.Contains(policies, node.Policy) {
			return none, schemas.Errorf(schemas.CodeStale, "pageserver %d has no %s to cancel, for its policy is %s: see `varve pageserver list`",
				node.ID, strings.ToLower(string(workflow)), node.Policy)
		}
		running, err := a.Catalog.RunningJobs(ctx)
		if err != nil {
			return none, err
		}
		for _, job := range running {
			if job.Node == node.ID && job.Workflow == workflow {
				a.tryCancel(ctx, job.Operation)
			}
		}
		if err := a.Catalog.Reactivate(ctx, node.ID, policies...); err != nil {
			return none, err
		}
		return a.showPageserver(ctx, request)
	}
}

func (a *API) setPolicy(ctx context.Context, request *policyRequest) (none schemas.Pageserver, err error) {
	node, err := schemas.ParseNodeID(request.Node)
	if err != nil {
		return none, err
	}
	if err := a.Catalog.SetPolicy(ctx, node, request.Body.Policy); err != nil {
		return none, err
	}
	return a.showPageserver(ctx, &nodeRequest{Node: request.Node})
}
