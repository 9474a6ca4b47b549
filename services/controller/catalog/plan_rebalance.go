package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// rebalanceSample bounds the partitions that one plan chooses among.
const rebalanceSample = 4096

// inBalance reports whether a rebalance may take from the node, and give to it.
func (n *candidate) inBalance() bool {
	return n.Policy == schemas.PolicyActive && n.Availability == schemas.Active
}

// surplus returns some of the partitions of the nodes that have two more than the emptiest,
// and a scheduler for them. It reads no partition of a cluster that is even.
func (c *Catalog) surplus(ctx context.Context, job Job, automatic bool, load func(*candidate) *int, where string) ([]Candidate, *Scheduler, error) {
	s, err := c.Scheduler(ctx, nil)
	if err != nil {
		return nil, nil, err
	}
	var full []schemas.NodeID
	even := s.where((*candidate).inBalance)
	for _, n := range even {
		if slices.ContainsFunc(even, func(other *candidate) bool { return *load(n) > *load(other)+1 }) {
			full = append(full, n.ID)
		}
	}
	if len(full) == 0 {
		return nil, s, nil
	}
	// A split places its children itself, and an operator had a reason.
	settled := ` AND p.tenant_id NOT IN (SELECT tenant_id FROM claims WHERE released_at IS NULL)`
	if automatic {
		settled += ` AND NOT EXISTS (SELECT FROM jobs WHERE state = 'running' AND workflow = 'RollingRestart') AND p.tenant_id NOT IN (
			SELECT tenant_id FROM claims c WHERE released_at > now() - interval '1 hour'
			AND workflow IN ('CreateTenant', 'Relocate', 'Split') AND NOT EXISTS (SELECT FROM job_moves WHERE run_id = c.run_id))`
	}
	candidates, err := c.candidates(ctx, job.ID, rebalanceSample, where+settled, full)
	if err != nil {
		return nil, nil, err
	}
	s, err = c.schedulerOf(ctx, candidates)
	return candidates, s, err
}

// PlanRebalance evens out the attachments of the Active pageservers. It prefers a move to a
// secondary, and makes none that crowds a tenant's partitions, or a partition's copies.
func (c *Catalog) PlanRebalance(ctx context.Context, job Job, automatic bool) (plan Plan, err error) {
	candidates, s, err := c.surplus(ctx, job, automatic, attachedLoad, `p.node = ANY($3)`)
	if err != nil {
		return plan, err
	}
	held, even := byHolder(candidates), s.where((*candidate).inBalance)
	level(even, even, attachedLoad, func(from, to *candidate) bool {
		spread := staysSpread(from, to)
		p, found := held.take(from.ID,
			func(p Candidate) bool { return slices.Contains(p.Secondaries, to.ID) && spread(p) },
			func(p Candidate) bool { return spread(p) && !s.crowdsZone(p.Partition, from, to) })
		if found {
			plan.Moves = append(plan.Moves, p.moveTo(job.ID, to.ID))
			shift(p, from, to)
		}
		return found
	})
	return plan, nil
}

// EvenSecondaries replaces a bounded number of secondaries, from full pageservers to empty
// ones, and leaves the news pending. It returns how many.
func (c *Catalog) EvenSecondaries(ctx context.Context, job Job, automatic bool) (replaced int, err error) {
	candidates, s, err := c.surplus(ctx, job, automatic, secondaryLoad, `(p.tenant_id, p.index) IN (SELECT tenant_id, partition FROM secondaries WHERE node = ANY($3))`)
	if err != nil {
		return 0, err
	}
	kept := stock{}
	for _, p := range candidates {
		for _, node := range p.Secondaries {
			kept[node] = append(kept[node], p)
		}
	}
	even := s.where((*candidate).inBalance)
	level(even, even, secondaryLoad, func(from, to *candidate) (done bool) {
		if err != nil || replaced == maxPending {
			return false
		}
		p, found := kept.take(from.ID, func(p Candidate) bool {
			return p.Node != to.ID && !slices.Contains(p.Secondaries, to.ID) && !s.crowdsZone(p.Partition, from, to)
		})
		if found {
			done, err = c.replaceSecondary(ctx, job.ID, p.Partition, from.ID, to.ID)
		}
		if done {
			replaced++
		}
		return done
	})
	return replaced, err
}

// replaceSecondary does nothing if the partition, or either node, has changed since it was read.
func (c *Catalog) replaceSecondary(ctx context.Context, job schemas.JobID, read Partition, from, to schemas.NodeID) (done bool, err error) {
	err = c.transact(ctx, func(tx pgx.Tx) error {
		p, err := lockPlacement(ctx, tx, read.Ref)
		if err != nil || p.Revision != read.Revision {
			return err
		}
		if _, err := runningJob(ctx, tx, job); err != nil {
			return err
		}
		err = tx.QueryRow(ctx, `
			SELECT NOT `+isClaimed+` AND (SELECT count(*) FROM nodes WHERE role = 'pageserver' AND id IN ($3, $4) AND policy = 'Active') = 2
			FROM partitions p WHERE tenant_id = $1 AND index = $2`, p.Ref.Tenant, p.Ref.Index, from, to).Scan(&done)
		if err != nil || !done {
			return err
		}
		if err := setSecondary(ctx, tx, p.Ref, from, false); err != nil {
			return err
		}
		if err := setSecondary(ctx, tx, p.Ref, to, true); err != nil {
			return err
		}
		return deferLocations(ctx, tx, p.Ref, []schemas.NodeID{from, to})
	})
	return done && err == nil, err
}
