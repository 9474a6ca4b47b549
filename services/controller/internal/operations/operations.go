// Package operations starts workflows and reads them back as operations. It keeps
// nothing: Temporal is the record, so a workflow started from its UI shows too.
package operations

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"go.temporal.io/api/serviceerror"
	"go.temporal.io/sdk/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/labels"
	"github.com/pgvarve/varve/services/temporalconn"
)

// callTimeout bounds a call, which the SDK retries for as long as Temporal is down.
const callTimeout = 10 * time.Second

// taskTimeout is how long a workflow task is lost with a killed worker.
const taskTimeout = 3 * time.Second

// Temporal is a connection to the Temporal server.
type Temporal struct {
	client client.Client
	conn   *temporalconn.Conn
	ui     string
}

// New returns the operations in conn's namespace. ui is the base URL of the Temporal UI, if there is one.
func New(conn *temporalconn.Conn, ui string) *Temporal {
	return &Temporal{client: conn.Client, conn: conn, ui: strings.TrimRight(ui, "/")}
}

// Ping fails unless Temporal serves Varve's namespace.
func (t *Temporal) Ping(ctx context.Context) error {
	// Unlike a health check, this needs the history service too.
	_, err := t.client.DescribeWorkflowExecution(ctx, "varve-ping", "")
	if err == nil || isNotFound(err) {
		return nil
	}
	return t.explain(err, "")
}

// Start starts a workflow under a fresh id, so that a request never joins a running
// one that has other arguments. Rivals for one resource meet at its claim instead.
func (t *Temporal) Start(ctx context.Context, name schemas.WorkflowName, summary string, input any) (schemas.Started, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	id := labels.Of(name, input).ID(rand.Text()[:10]) // 50 random bits.
	run, err := t.client.ExecuteWorkflow(ctx, startOptions(id, summary), string(name), input)
	if err != nil {
		return schemas.Started{}, fmt.Errorf("%w; before you try again, `varve op show %s` tells whether it started", t.explain(err, id), id)
	}
	return schemas.Started{ID: id, URL: t.page(id, run.GetRunID())}, nil
}

// startOptions leaves the search attributes to the worker, which knows whether the namespace has them.
func startOptions(id schemas.OperationID, summary string) client.StartWorkflowOptions {
	summary = labels.Shorten(summary)
	return client.StartWorkflowOptions{
		ID: string(id), TaskQueue: schemas.TaskQueue, WorkflowTaskTimeout: taskTimeout,
		StaticSummary: summary, Memo: map[string]any{schemas.MemoSummary: summary},
	}
}

// Cancel asks a running operation to undo its work.
func (t *Temporal) Cancel(ctx context.Context, id schemas.OperationID) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	described, err := t.client.DescribeWorkflowExecution(ctx, string(id), "")
	if err != nil {
		return t.explain(err, id)
	}
	info := described.GetWorkflowExecutionInfo()
	switch status := statusOf(info.GetStatus()); {
	case status == schemas.StatusCancelled:
		return nil
	case status.Ended():
		return schemas.Errorf(schemas.CodeConflict, "cannot cancel operation %s, which has already %s: see `varve op show %s`", id, status, id)
	}
	return t.explain(t.client.CancelWorkflow(ctx, string(id), ""), id)
}

// Signal sends a running operation a signal that has no input.
func (t *Temporal) Signal(ctx context.Context, id schemas.OperationID, signal string) (schemas.Started, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	described, err := t.client.DescribeWorkflowExecution(ctx, string(id), "")
	if err != nil {
		return schemas.Started{}, t.explain(err, id)
	}
	started := schemas.Started{ID: id, URL: t.page(id, described.GetWorkflowExecutionInfo().GetExecution().GetRunId())}
	if err = t.client.SignalWorkflow(ctx, string(id), "", signal, nil); isNotFound(err) {
		return started, schemas.Errorf(schemas.CodeConflict, "operation %s has just ended: see `varve op show %s`, and try again", id, id)
	}
	return started, t.explain(err, id)
}

// page returns the URL of a run in the Temporal UI.
func (t *Temporal) page(id schemas.OperationID, run string) string {
	if t.ui == "" {
		return ""
	}
	return fmt.Sprintf("%s/namespaces/%s/workflows/%s/%s/history", t.ui, url.PathEscape(t.conn.Namespace), url.PathEscape(string(id)), run)
}

func isNotFound(err error) bool {
	_, ok := errors.AsType[*serviceerror.NotFound](err)
	return ok
}

// explain gives a code and a next step to an error from Temporal.
func (t *Temporal) explain(err error, id schemas.OperationID) error {
	_, invalid := errors.AsType[*serviceerror.InvalidArgument](err)
	switch {
	case err == nil:
		return nil
	case isNotFound(err):
		return schemas.Errorf(schemas.CodeNotFound, "there is no operation %q: `varve op list` shows the latest ones", id)
	case invalid:
		return schemas.Errorf(schemas.CodeInvalid, "Temporal refused the request: %w", err)
	}
	return t.conn.Explain(err)
}
