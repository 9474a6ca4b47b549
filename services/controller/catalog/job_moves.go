package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// claimForJob refuses a move whose job has ended, or whose plan is out of date.
func claimForJob(ctx context.Context, tx pgx.Tx, id ClaimID, in schemas.RelocateInput, move Move) error {
	job, err := runningJob(ctx, tx, in.Job)
	if err != nil {
		return err
	}
	if move.Source != in.From {
		return schemas.Errorf(schemas.CodeConflict, "the partition has left pageserver %d since its move was planned: see `varve tenant show`", in.From)
	}
	if job.Workflow == schemas.WorkflowRebalance {
		var inBalance int
		err := tx.QueryRow(ctx, `SELECT count(*) FROM nodes WHERE role = 'pageserver' AND id IN ($1, $2) AND policy = 'Active'`, move.Source, move.Target).Scan(&inBalance)
		if err != nil {
			return err
		}
		if inBalance < 2 {
			return schemas.Errorf(schemas.CodeStale, "pageserver %d or %d is no longer Active, so a rebalance leaves it alone: see `varve pageserver list`", move.Source, move.Target)
		}
	}
	_, err = tx.Exec(ctx, `INSERT INTO job_moves (run_id, job) VALUES ($1, $2) ON CONFLICT (run_id) DO UPDATE SET job = $2`, id, in.Job)
	return err
}

// movedBy counts the moves of a job j that are past their point of no return.
const movedBy = `(SELECT count(*) FROM job_moves m JOIN claims c USING (run_id) WHERE m.job = j.id AND c.phase IN ('decided', 'finished'))`

// RecordPlan notes how many moves a job has left to make, and how many partitions it must skip.
func (c *Catalog) RecordPlan(ctx context.Context, id schemas.JobID, planned, skipped int) error {
	_, err := c.pool.Exec(ctx, `UPDATE jobs j SET total = `+movedBy+` + $2, skipped = $3 WHERE id = $1 AND state = 'running'`, id, planned, skipped)
	return explain(err)
}

// JobProgress is how far a drain or a fill has come, in partitions.
type JobProgress struct {
	Node                      schemas.NodeID
	Workflow                  schemas.WorkflowName
	Moved, Remaining, Skipped int
}

// JobProgress returns that of each pageserver's latest drain and latest fill.
func (c *Catalog) JobProgress(ctx context.Context) ([]JobProgress, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[JobProgress], `
		SELECT node, workflow, moved, CASE WHEN state = 'running' THEN rest ELSE 0 END, skipped + CASE WHEN state = 'running' THEN 0 ELSE rest END
		FROM (SELECT DISTINCT ON (node, workflow) * FROM jobs WHERE node <> 0 ORDER BY node, workflow, id DESC) j,
		LATERAL `+movedBy+` counted (moved), greatest(total - moved, 0) rest`)
}

// Candidate is a partition that a job might move.
type Candidate struct {
	Partition
	Tenant string // Its name.
}

// candidates leaves out those that a Relocate could not claim now, and those whose move
// the job has twice had to undo. The condition's own argument is $3.
func (c *Catalog) candidates(ctx context.Context, job schemas.JobID, limit int, where string, arg any) ([]Candidate, error) {
	partitions, err := collect(ctx, c.pool, scanPartition, selectPartitions+`
		WHERE `+where+` AND t.state = 'ready' AND NOT `+isClaimed+` AND (p.tenant_id, p.index) NOT IN (
			SELECT c.tenant_id, c.partition FROM job_moves m JOIN claims c USING (run_id)
			WHERE m.job = $1 AND c.phase = 'undone' GROUP BY 1, 2 HAVING count(*) >= 2)
		ORDER BY random() LIMIT $2`, job, limit, arg)
	if err != nil {
		return nil, err
	}
	ids := make([]string, len(partitions))
	for i, p := range partitions {
		ids[i] = p.Ref.Tenant.String()
	}
	names, err := collect(ctx, c.pool, pgx.RowTo[string], `
		SELECT coalesce(t.name, '') FROM unnest($1::text[]::uuid[]) WITH ORDINALITY asked (id, place) LEFT JOIN tenants t USING (id) ORDER BY place`, ids)
	found := make([]Candidate, len(names))
	for i, name := range names {
		found[i] = Candidate{Partition: partitions[i], Tenant: name}
	}
	return found, err
}

func (c *Catalog) schedulerOf(ctx context.Context, candidates []Candidate) (*Scheduler, error) {
	partitions := make([]Partition, len(candidates))
	for i, candidate := range candidates {
		partitions[i] = candidate.Partition
	}
	return c.Scheduler(ctx, partitions)
}

func (p Candidate) moveTo(job schemas.JobID, node schemas.NodeID) schemas.RelocateInput {
	return schemas.RelocateInput{Tenant: p.Tenant, Partition: p.Ref.Index, To: node, From: p.Node, Job: job}
}
