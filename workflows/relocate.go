package workflows

import (
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

const (
	// catchUpDeadline bounds the time for which the source serves reads but cannot commit.
	catchUpDeadline = 2 * time.Minute
	// WAL that arrives while the target warms up has to be ingested after the cut-over.
	// So a round of commit and download is repeated until one is quick.
	quickWarmUp = 30 * time.Second
	maxWarmUps  = 3
	// longMoveDeadline bounds the time for which one partition holds up a job.
	longMoveDeadline = time.Hour
)

var (
	claimPartition = step{name: "Claim the partition", activity: do.ClaimPartition}
	commitSource   = step{name: "The source commits", activity: do.CommitSource, deadline: 10 * time.Minute, attempts: 30}
	warmTarget     = step{name: "The target warms up as a secondary", activity: do.WarmTarget, deadline: 24 * time.Hour, attempts: 30}
	cutOver        = step{name: "Raise the ballot, and open the target's txn", activity: do.CutOver}
	catchUp        = step{name: "The target catches up on WAL", activity: do.CatchUp, deadline: catchUpDeadline, attempts: 30}
	commitTarget   = step{name: "The target commits", activity: do.CommitTarget, deadline: catchUpDeadline, attempts: 30}
	switchOver     = step{name: "Endpoints switch to the target", activity: do.SwitchEndpoints}
	retireSource   = step{name: "The source acknowledges its rejection", activity: do.RetireSource}
	completeMove   = []step{switchOver, retireSource, release}

	prepareMove = step{name: "The source commits, and the target warms up", activity: do.PrepareMove, deadline: longMoveDeadline, attempts: 30}
	handOver    = step{name: "The target takes the txn, catches up and commits", activity: do.HandOver, deadline: catchUpDeadline, attempts: 30}
	wrapUpMove  = step{name: "Endpoints switch, and the source steps down", activity: do.CompleteMove}

	restoreSource = step{name: "The source holds the txn again", activity: do.RestoreSource}
	switchBack    = step{name: "Endpoints stay with the source", activity: do.SwitchEndpoints}
	restoreTarget = step{name: "The target returns to its former part", activity: do.RestoreTarget}
)

// Relocate moves a partition to another pageserver while reads go on. Its input is a
// schemas.RelocateInput.
func Relocate(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := relocateForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimPartition, in); err != nil {
		return err
	}
	op.rest = completeMove // A failover to the target decides the move, at whatever step.
	op.onAbort(restoreTarget)
	if in.Job != 0 {
		return relocateForJob(op, in.Job)
	}
	if err := warmUp(op); err != nil {
		return err
	}
	op.onAbort(switchBack, restoreSource)
	if err := op.run(cutOver, catchUp); err != nil {
		return err
	}
	return op.decide(commitTarget, completeMove...)
}

// relocateForJob takes the same steps in groups, which halves the history of a move.
func relocateForJob(op *operation, job schemas.JobID) error {
	if err := op.runWith(prepareMove, job); err != nil {
		return err
	}
	op.onAbort(switchBack, restoreSource)
	return op.decide(handOver, wrapUpMove)
}

func warmUp(op *operation) error {
	for range maxWarmUps {
		started := workflow.Now(op.ctx)
		if err := op.run(commitSource, warmTarget); err != nil {
			return err
		}
		if workflow.Now(op.ctx).Sub(started) < quickWarmUp {
			break
		}
	}
	return nil
}

var relocateForm = form[schemas.RelocateInput]{
	example: `{"tenant": "shop", "partition": 0, "to": 2}`,
	check: func(in *schemas.RelocateInput) error {
		if in.Tenant != "" && in.To == 0 {
			return schemas.Errorf(schemas.CodeInvalid, "\"to\" is missing: give a pageserver's number, from 1, as `varve pageserver list` shows")
		}
		return requireTenant(in.Tenant)
	},
}
