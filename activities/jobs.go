package activities

import (
	"context"
	"fmt"
	"log/slog"
	"sync"

	"golang.org/x/sync/errgroup"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

const (
	// MovesPerRound bounds a plan's payload, and the history that carries it out.
	MovesPerRound = 256
	// A secondary is warm with this share of the hot bytes, or if it lacks only so many:
	// one of a busy partition always trails the last commit a little.
	warmShare   = 0.9
	warmLacking = 64 << 20
)

// BeginJob makes the run's job, or takes up the one that a REST call made for it. A job
// of the whole cluster has the node zero.
func (s *Steps) BeginJob(ctx context.Context, node schemas.NodeID) (schemas.JobID, error) {
	job, err := s.catalog.BeginJob(ctx, holder(ctx), node)
	return job.ID, err
}

// FinishJob gives the job's pageserver the policy that says so.
func (s *Steps) FinishJob(ctx context.Context, id schemas.JobID) error {
	return s.catalog.FinishJob(ctx, id)
}

// StopJob fences off the job's late steps, and makes its pageserver Active.
func (s *Steps) StopJob(ctx context.Context, id schemas.JobID) error {
	return s.catalog.StopJob(ctx, id, "it was cancelled, or has failed")
}

// Moves is the next round of a drain, a fill or a rebalance.
type Moves struct {
	Next    []schemas.RelocateInput `json:"next,omitempty"`
	Planned int                     `json:"planned"`           // With those of later rounds.
	Skipped int                     `json:"skipped,omitempty"` // Should move, and cannot now.
	Waiting bool                    `json:"waiting,omitempty"` // Some of those may be able to soon.
}

// PlanMoves plans all that the job has left to do, and returns the first of it.
func (s *Steps) PlanMoves(ctx context.Context, id schemas.JobID, automatic bool) (none Moves, err error) {
	job, err := s.catalog.RunningJob(ctx, id)
	if err != nil {
		return none, err
	}
	var plan catalog.Plan
	switch job.Workflow {
	case schemas.WorkflowDrain:
		plan, err = s.catalog.PlanDrain(ctx, job, s.thermometer(ctx))
	case schemas.WorkflowFill:
		plan, err = s.catalog.PlanFill(ctx, job, s.thermometer(ctx))
	default:
		plan, err = s.catalog.PlanRebalance(ctx, job, automatic)
	}
	if err != nil {
		return none, err
	}
	moves := Moves{Next: plan.Moves[:min(len(plan.Moves), MovesPerRound)], Planned: len(plan.Moves), Skipped: plan.Skipped, Waiting: plan.Waiting}
	return moves, s.catalog.RecordPlan(ctx, id, moves.Planned, moves.Skipped)
}

// thermometer makes one request of each pageserver. One that does not answer is all cold.
func (s *Steps) thermometer(ctx context.Context) catalog.Thermometer {
	return func(nodes []schemas.NodeID) map[schemas.NodeID]map[schemas.PartitionRef]catalog.Heat {
		var (
			asking errgroup.Group
			mu     sync.Mutex
			heat   = map[schemas.NodeID]map[schemas.PartitionRef]catalog.Heat{}
		)
		ask := func(ctx context.Context, node schemas.Node) error {
			answers, err := pageserver.New(node, s.token).Warmths(ctx)
			mu.Lock()
			defer mu.Unlock()
			heat[node.ID] = map[schemas.PartitionRef]catalog.Heat{}
			for _, answer := range answers {
				heat[node.ID][answer.Partition] = heatOf(answer.Warmth)
			}
			return err
		}
		asking.SetLimit(fanOut)
		for _, node := range nodes {
			asking.Go(func() error {
				defer progress(ctx, fmt.Sprint("asked pageserver ", node))
				return s.try(ctx, schemas.RolePageserver, node, ask)
			})
		}
		if err := asking.Wait(); err != nil {
			slog.WarnContext(ctx, "took a pageserver's secondaries for cold", "error", err)
		}
		return heat
	}
}

func heatOf(w pageserver.Warmth) catalog.Heat {
	switch {
	case w.Done:
		return catalog.Heat{Warm: true, Share: 1}
	case w.TotalBytes == 0: // It has yet to learn what is hot.
		return catalog.Heat{}
	}
	share := float64(w.Bytes) / float64(w.TotalBytes)
	return catalog.Heat{Warm: share >= warmShare || w.TotalBytes-w.Bytes <= warmLacking, Share: share}
}

// EvenSecondaries returns how many it has replaced. An automatic rebalance stops after one
// batch, for a new secondary starts cold. The controller tells the pageservers.
func (s *Steps) EvenSecondaries(ctx context.Context, id schemas.JobID, automatic bool) (total int, err error) {
	job, err := s.catalog.RunningJob(ctx, id)
	for more := err == nil; more; {
		var replaced int
		replaced, err = s.catalog.EvenSecondaries(ctx, job, automatic)
		total += replaced
		progress(ctx, fmt.Sprint(total, " secondaries"))
		more = err == nil && replaced > 0 && !automatic
	}
	return total, err
}
