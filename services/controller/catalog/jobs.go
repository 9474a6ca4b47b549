package catalog

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// JobState is how far a job has come.
type JobState string

// The states. A job leaves the first once, and for good.
const (
	JobRunning JobState = "running"
	JobDone    JobState = "done"
	JobStopped JobState = "stopped"
)

// Job is a workflow's right to drain or fill a pageserver, to rebalance the cluster, or to
// restart it. A pageserver has one running at most, and the cluster one of each workflow.
type Job struct {
	ID        schemas.JobID
	Workflow  schemas.WorkflowName
	Operation schemas.OperationID
	Run       ClaimID        // Empty until the workflow takes up a job that a REST call began.
	Node      schemas.NodeID // Zero for the whole cluster.
	State     JobState
	Reason    string // Why it was stopped.
}

// Expect refuses a job that has ended.
func (j Job) Expect() error {
	switch j.State {
	case JobRunning:
		return nil
	case JobStopped:
		return schemas.Errorf(schemas.CodeStale, "the %s was stopped, for %s: see `varve status`, and start it again if need be", j.Workflow, j.Reason)
	}
	return schemas.Errorf(schemas.CodeStale, "this step comes too late, for operation %s is done: see `varve op show %[1]s`", j.Operation)
}

func jobs(ctx context.Context, q querier, where string, args ...any) ([]Job, error) {
	return collect(ctx, q, pgx.RowToStructByPos[Job],
		`SELECT id, workflow, workflow_id, coalesce(run_id, ''), node, state, reason FROM jobs WHERE `+where, args...)
}

func findJob(ctx context.Context, q querier, id schemas.JobID) (Job, error) {
	found, err := jobs(ctx, q, `id = $1`, id)
	if err != nil {
		return Job{}, err
	}
	if len(found) == 0 {
		return Job{}, schemas.Errorf(schemas.CodeNotFound, "there is no job %d: leave it out of the input", id)
	}
	return found[0], nil
}

func runningJob(ctx context.Context, q querier, id schemas.JobID) (Job, error) {
	job, err := findJob(ctx, q, id)
	if err != nil {
		return job, err
	}
	return job, job.Expect()
}

// RunningJob returns a job, unless it has ended.
func (c *Catalog) RunningJob(ctx context.Context, id schemas.JobID) (Job, error) {
	return runningJob(ctx, c.pool, id)
}

// RunningJobs returns those that have not ended.
func (c *Catalog) RunningJobs(ctx context.Context) ([]Job, error) {
	return jobs(ctx, c.pool, `state = 'running' ORDER BY id`)
}

// CheckJob is the check for BeginJob.
func (c *Catalog) CheckJob(ctx context.Context, workflow schemas.WorkflowName, node schemas.NodeID) error {
	return checkJob(ctx, c.pool, workflow, node)
}

func checkJob(ctx context.Context, q querier, workflow schemas.WorkflowName, id schemas.NodeID) error {
	if id == 0 {
		return refuseJobs(ctx, q, "the cluster", `node = 0 AND workflow = $1`, workflow)
	}
	node, err := findNode(ctx, q, schemas.RolePageserver, id)
	if err != nil {
		return err
	}
	verb := strings.ToLower(string(workflow))
	if node.Availability != schemas.Active && node.Policy != schemas.PolicyDecommissioned {
		return schemas.Errorf(schemas.CodeUnavailable, "cannot %s pageserver %d, which is offline: start it, and try again", verb, id)
	}
	if err := refuseJobs(ctx, q, "this pageserver", `node = $1`, id); err != nil {
		return err
	}
	drains := workflow == schemas.WorkflowDrain
	if node.Policy != schemas.PolicyActive && (!drains || node.Policy != schemas.PolicyPause) {
		return schemas.Errorf(schemas.CodeStale, "cannot %s pageserver %d, whose policy is %s: %s", verb, id, node.Policy, node.wayToActive())
	}
	var others bool
	err = q.QueryRow(ctx, `SELECT EXISTS (SELECT FROM nodes WHERE role = 'pageserver' AND id <> $1 AND `+ableToWork+`)`, id).Scan(&others)
	if err == nil && drains && !others {
		err = schemas.Errorf(schemas.CodeStale,
			"cannot drain pageserver %d, for no other is online with the policy Active: add or start one; see `varve pageserver list`", id)
	}
	return explain(err)
}

func (n Node) wayToActive() string {
	switch {
	case n.isLeaving():
		return "choose another from `varve pageserver list`"
	case n.Policy == schemas.PolicyPauseForRestart:
		return "restart it, or make it Active with `varve pageserver policy`"
	}
	return "make it Active with `varve pageserver policy`"
}

func refuseJobs(ctx context.Context, q querier, subject, where string, arg any) error {
	rivals, err := jobs(ctx, q, `state = 'running' AND `+where, arg)
	if err != nil || len(rivals) == 0 {
		return err
	}
	return schemas.Errorf(schemas.CodeConflict, "%s is busy with %s, operation %s: wait for it with `varve op wait %[3]s`, or cancel it",
		subject, rivals[0].Workflow, rivals[0].Operation)
}

// BeginJob begins holder's job, and gives its pageserver the policy Draining or Filling.
//
// A REST call makes this call too, with no run id, for the workflow that it has just
// started: so the policy has changed by the time that it answers. Whichever of the two
// comes second is given the job of the first, even if that has ended.
func (c *Catalog) BeginJob(ctx context.Context, holder Holder, node schemas.NodeID) (job Job, err error) {
	err = c.inTurn(ctx, func(tx pgx.Tx) error {
		known, err := jobs(ctx, tx, `workflow_id = $1 AND ($2 = '' OR run_id = $2 OR run_id IS NULL AND workflow = $3 AND node = $4::bigint) ORDER BY id DESC`,
			holder.Operation, holder.ID, holder.Workflow, node)
		if err != nil {
			return err
		}
		if len(known) == 0 {
			job, err = insertJob(ctx, tx, holder, node)
			return err
		}
		job = known[0]
		_, err = tx.Exec(ctx, `UPDATE jobs SET run_id = $2 WHERE id = $1 AND $2 <> ''`, job.ID, holder.ID)
		return err
	})
	return job, err
}

func insertJob(ctx context.Context, tx pgx.Tx, holder Holder, node schemas.NodeID) (job Job, err error) {
	if node != 0 {
		if _, err := lockPageserver(ctx, tx, node); err != nil {
			return job, err
		}
	}
	if err := checkJob(ctx, tx, holder.Workflow, node); err != nil {
		return job, err
	}
	policy := schemas.PolicyFilling
	if holder.Workflow == schemas.WorkflowDrain {
		policy = schemas.PolicyDraining
	}
	// The policy comes first, for its change stops the node's job. No node has the id zero.
	if err := writePolicy(ctx, tx, node, policy); err != nil {
		return job, err
	}
	job = Job{Workflow: holder.Workflow, Operation: holder.Operation, Run: holder.ID, Node: node, State: JobRunning}
	return job, tx.QueryRow(ctx, `
		WITH forgotten AS (DELETE FROM jobs WHERE state <> 'running' AND created_at < now() - $5::interval)
		INSERT INTO jobs (workflow, workflow_id, run_id, node) VALUES ($1, $2, nullif($3, ''), $4) RETURNING id`,
		job.Workflow, job.Operation, job.Run, node, claimMemory).Scan(&job.ID)
}

// FinishJob ends a job that has done what it could. It refuses one that was stopped.
func (c *Catalog) FinishJob(ctx context.Context, id schemas.JobID) error {
	job, err := c.endJob(ctx, id, JobDone, "")
	if err == nil && job.State == JobStopped {
		return job.Expect()
	}
	return err
}

// StopJob ends a job early, unless it has ended, and makes its pageserver Active.
func (c *Catalog) StopJob(ctx context.Context, id schemas.JobID, reason string) error {
	_, err := c.endJob(ctx, id, JobStopped, reason)
	return err
}

func (c *Catalog) endJob(ctx context.Context, id schemas.JobID, state JobState, reason string) (job Job, err error) {
	err = c.inTurn(ctx, func(tx pgx.Tx) error {
		// The node's row comes first, as in the trigger.
		_, err := tx.Exec(ctx, `SELECT FROM nodes WHERE role = 'pageserver' AND id = (SELECT node FROM jobs WHERE id = $1) FOR NO KEY UPDATE`, id)
		if err != nil {
			return err
		}
		if job, err = findJob(ctx, tx, id); err != nil || job.State != JobRunning {
			return err
		}
		job.State, job.Reason = state, reason
		if _, err := tx.Exec(ctx, `UPDATE jobs SET state = $2, reason = $3 WHERE id = $1`, id, state, reason); err != nil {
			return err
		}
		if state == JobDone && job.Workflow == schemas.WorkflowDrain {
			return writePolicy(ctx, tx, job.Node, schemas.PolicyPauseForRestart)
		}
		return writePolicy(ctx, tx, job.Node, schemas.PolicyActive)
	})
	return job, err
}
