package workflows

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	// splitDeadline is long, for a split stalls nothing while it outwaits the catalog or a worker.
	splitDeadline = 24 * time.Hour
	// spreadsInFlight bounds the relocations that follow a split.
	spreadsInFlight = 4
)

var (
	claimSplit       = step{name: "Double the count, and give each child the ballot -1", activity: do.ClaimSplit}
	createChildren   = step{name: "Start: each healthy parent creates a child beside every replica", activity: do.CreateChildren, deadline: splitDeadline}
	awaitChildren    = step{name: "Learn: the children catch up", activity: do.AwaitChildren, deadline: splitDeadline}
	registerChildren = step{name: "Register: sync, store the count, register and activate the children", activity: do.RegisterChildren, deadline: splitDeadline}
	planSpread       = step{name: "Choose where the children go", activity: do.PlanSpread}

	finishSplit   = step{name: "Split the remaining partitions", activity: do.FinishSplit, deadline: splitDeadline}
	completeSplit = []step{finishSplit, release}
	undoSplit     = []step{
		{name: "Endpoints get the old count", activity: do.SwitchEndpoints},
		{name: "Discard the children, and restore the count", activity: do.DiscardChildren},
	}
)

// SplitRun is the second argument of a Split that continues another. The catalog has all else.
type SplitRun struct {
	Claim   catalog.ClaimID `json:"claim,omitempty"`
	Waiting string          `json:"waiting,omitempty"` // As in the memo, which a run inherits.
}

// Split doubles a tenant's partitions while reads and writes go on, and then spreads the
// children over the pageservers. Its input is a schemas.SplitInput. The registration of the
// first child is its point of no return.
func Split(ctx workflow.Context, input json.RawMessage, run SplitRun) (report schemas.SplitReport, err error) {
	in, err := splitForm.read(input)
	if err != nil {
		return report, err
	}
	s := &splitting{operation: begin(ctx)}
	s.claimID, s.standing.Waiting = run.Claim, run.Waiting
	report = schemas.SplitReport{From: in.Partitions / 2, To: in.Partitions}
	done, err := s.split(in, &report)
	if err != nil || done {
		return report, err
	}
	return report, workflow.NewContinueAsNewError(ctx, string(schemas.WorkflowSplit), input, SplitRun{Claim: s.claimID, Waiting: s.standing.Waiting})
}

type splitting struct {
	*operation
	standing activities.SplitStanding
}

// split returns false, with its claim still held, if the run should continue as new.
func (s *splitting) split(in schemas.SplitInput, report *schemas.SplitReport) (done bool, err error) {
	defer s.finish(&err)
	if s.claimID == "" {
		if err := s.claim(claimSplit, in); err != nil || s.claimID == "" {
			report.From = report.To
			return true, err
		}
	}
	s.onAbort(undoSplit...)
	s.rest = completeSplit

	if done, err = s.rounds(); s.ctx.Err() != nil && s.outlivesCancel() {
		done, err = s.rounds()
	}
	if err != nil {
		// If a child is registered, the others follow all the same, and the run completes.
		report.Warning = "the children have not been spread (" + message(err) + "): use `varve relocate`"
		return true, err
	}
	if !done {
		return false, nil
	}
	// The claim lasts through the spreading, so that it keeps a second split out.
	s.ctx, _ = workflow.NewDisconnectedContext(s.ctx)
	if !in.NoSpread {
		s.spread(report)
	}
	s.decided, s.rest = true, []step{release}
	return true, nil
}

// outlivesCancel has the run go on if the cancel came too late.
func (s *splitting) outlivesCancel() bool {
	cancelled := s.ctx
	s.ctx, _ = workflow.NewDisconnectedContext(cancelled)
	if standing, err := s.abort(); err == nil && standing.Phase == catalog.Decided {
		return true
	}
	s.ctx = cancelled
	return false
}

// rounds takes a few partitions at a time through the three phases. One that is held up, or has
// to start again, is left to a later round.
func (s *splitting) rounds() (done bool, err error) {
	for range roundsPerRun {
		if err := s.phase(createChildren, s.standing.Waiting); err != nil {
			return false, err
		}
		if s.standing.Learning > 0 {
			if err := s.phase(awaitChildren); err != nil {
				return false, err
			}
		}
		if s.standing.Ready > 0 {
			if err := s.phase(registerChildren); err != nil {
				return false, err
			}
		}
		if s.standing.Done() {
			return true, nil
		}
	}
	return false, holdIfPaused(s.ctx)
}

// phase takes a step, and shows where it has left the children.
func (s *splitting) phase(next step, args ...any) error {
	if err := holdIfPaused(s.ctx); err != nil {
		return err
	}
	var standing activities.SplitStanding
	if err := s.take(next, &standing, append([]any{s.claimID}, args...)...); err != nil {
		return err
	}
	before := s.standing
	s.standing = standing
	showProgress(s.ctx, standing.Active, standing.Total, "partitions")
	if standing.Waiting != "" {
		workflow.SetCurrentDetails(s.ctx, "Waiting for "+standing.Waiting)
	}
	if standing.Waiting == before.Waiting {
		return nil
	}
	return workflow.UpsertMemo(s.ctx, map[string]any{schemas.MemoWaiting: standing.Waiting})
}

// spread does not fail the split: a child that stays beside its parent serves all the same.
func (s *splitting) spread(report *schemas.SplitReport) {
	warn := func(err error) {
		report.Warning = cmp.Or(report.Warning, "not every child has been spread ("+message(err)+"): see `varve tenant show`, and use `varve relocate`")
	}
	var moves []schemas.RelocateInput
	if err := s.take(planSpread, &moves, s.claimID); err != nil {
		warn(err)
	}
	for batch := range slices.Chunk(moves, spreadsInFlight) {
		if err := holdIfPaused(s.ctx); err != nil {
			warn(err)
			return
		}
		showProgress(s.ctx, report.Moved+report.Unmoved, len(moves), "relocations")
		var children []workflow.ChildWorkflowFuture
		for _, move := range batch {
			children = append(children, startChild(s.ctx, schemas.WorkflowRelocate, move))
		}
		for _, child := range children {
			if err := childOutcome(s.ctx, child); err != nil {
				report.Unmoved++
				warn(err)
			} else {
				report.Moved++
			}
		}
		showProgress(s.ctx, report.Moved+report.Unmoved, len(moves), "relocations")
	}
}

var splitForm = form[schemas.SplitInput]{
	example: `{"tenant": "shop", "partitions": 2}`,
	check: func(in *schemas.SplitInput) error {
		if in.Tenant != "" && in.Partitions == 0 {
			return schemas.Errorf(schemas.CodeInvalid, "\"partitions\" is missing: give twice the count that `varve tenant show` lists")
		}
		return requireTenant(in.Tenant)
	},
}
