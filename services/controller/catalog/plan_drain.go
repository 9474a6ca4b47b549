package catalog

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// Plan is what a job has left to do.
type Plan struct {
	Moves   []schemas.RelocateInput
	Skipped int  // Partitions that should move, and cannot now.
	Waiting bool // Some of those may be able to soon.
}

// Heat is how ready a secondary is to take over.
type Heat struct {
	Warm  bool
	Share float64 // Of the hot bytes that it has.
}

// Thermometer returns the heat of all of a pageserver's secondaries. One that it lacks is cold.
type Thermometer func(nodes []schemas.NodeID) map[schemas.NodeID]map[schemas.PartitionRef]Heat

// PlanDrain sends each of the pageserver's partitions to a warm secondary, if it has one.
func (c *Catalog) PlanDrain(ctx context.Context, job Job, measure Thermometer) (plan Plan, err error) {
	// This is read first. A move that ends in between has then been seen, or its partition is a candidate.
	err = c.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM claims WHERE released_at IS NULL AND $1 IN (source, target))`, job.Node).Scan(&plan.Waiting)
	if err != nil {
		return plan, explain(err)
	}
	candidates, err := c.candidates(ctx, job.ID, math.MaxInt32, `p.node = $3`, job.Node)
	if err != nil {
		return plan, err
	}
	s, err := c.schedulerOf(ctx, candidates)
	if err != nil {
		return plan, err
	}
	heirs := func(p Candidate) []*candidate {
		return s.where(func(n *candidate) bool { return n.takesWork() && slices.Contains(p.Secondaries, n.ID) })
	}
	var asked []schemas.NodeID
	for _, p := range candidates {
		for _, n := range heirs(p) {
			if !slices.Contains(asked, n.ID) {
				asked = append(asked, n.ID)
			}
		}
	}
	heat := measure(asked)
	for _, p := range candidates {
		able := heirs(p)
		if warm := slices.DeleteFunc(slices.Clone(able), func(n *candidate) bool { return !heat[n.ID][p.Ref].Warm }); len(warm) > 0 {
			plan.Moves = append(plan.Moves, p.moveTo(job.ID, s.attach(p.Ref.Tenant, warm).ID))
		} else if len(able) > 0 {
			plan.Waiting = true
		}
	}
	plan.Skipped = max(s.node(job.Node).attached-len(plan.Moves), 0)
	return plan, nil
}

// PlanFill promotes the pageserver's secondaries, until none is left whose holder has two
// attachments more than it. It takes from the fullest holder, and moves the warmest first.
func (c *Catalog) PlanFill(ctx context.Context, job Job, measure Thermometer) (plan Plan, err error) {
	candidates, err := c.candidates(ctx, job.ID, math.MaxInt32, `(p.tenant_id, p.index) IN (SELECT tenant_id, partition FROM secondaries WHERE node = $3)`, job.Node)
	if err != nil || len(candidates) == 0 {
		return plan, err
	}
	s, err := c.schedulerOf(ctx, candidates)
	if err != nil {
		return plan, err
	}
	heat := measure([]schemas.NodeID{job.Node})[job.Node]
	warmestFirst := func(a, b Candidate) int { return cmp.Compare(heat[b.Ref].Share, heat[a.Ref].Share) }
	slices.SortStableFunc(candidates, warmestFirst)
	to, held := s.node(job.Node), byHolder(candidates)
	var chosen []Candidate
	online := s.where(func(n *candidate) bool { return n.Availability == schemas.Active })
	level(online, []*candidate{to}, attachedLoad, func(from, _ *candidate) bool {
		p, found := held.take(from.ID, staysSpread(from, to), func(Candidate) bool { return true })
		if found {
			chosen = append(chosen, p)
			shift(p, from, to)
		}
		return found
	})
	slices.SortStableFunc(chosen, warmestFirst)
	for _, p := range chosen {
		plan.Moves = append(plan.Moves, p.moveTo(job.ID, job.Node))
	}
	return plan, nil
}
