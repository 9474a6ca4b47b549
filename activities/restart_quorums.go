package activities

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// AwaitSpare waits until each quorum of which the safekeeper is a member can commit without it.
// One of fewer than three never can, so there it waits for all the others.
func (s *Steps) AwaitSpare(ctx context.Context, turn Turn) error {
	return s.awaitQuorums(ctx, turn.Node, func(q catalog.Quorum, current []schemas.NodeID) error {
		for _, set := range [][]schemas.NodeID{q.Configuration.Members, q.Configuration.NewMembers} {
			behind := slices.DeleteFunc(slices.Clone(set), func(id schemas.NodeID) bool { return id == turn.Node || slices.Contains(current, id) })
			if others := len(set) - 1; slices.Contains(set, turn.Node) && others-len(behind) < min(len(set)/2+1, others) {
				return schemas.Errorf(schemas.CodeUnavailable,
					"timeline %s cannot spare safekeeper %d while safekeeper %d is down or behind: see `varve safekeeper list`", q.Timeline, turn.Node, behind[0])
			}
		}
		return nil
	})
}

// AwaitCaughtUp waits until the safekeeper takes its full part in each of its quorums.
func (s *Steps) AwaitCaughtUp(ctx context.Context, turn Turn) error {
	return s.awaitQuorums(ctx, turn.Node, func(q catalog.Quorum, current []schemas.NodeID) error {
		if slices.Contains(current, turn.Node) {
			return nil
		}
		return schemas.Errorf(schemas.CodeUnavailable, "safekeeper %d has not caught up on timeline %s: see its log", turn.Node, q.Timeline)
	})
}

// copies is what each member that answered has of one timeline.
type copies map[schemas.NodeID]safekeeper.Status

// awaitQuorums waits until each of a safekeeper's quorums passes check, which is given the
// members that are current. Members answer at different moments, so they are held to what
// was committed at the first look.
func (s *Steps) awaitQuorums(ctx context.Context, node schemas.NodeID, check func(catalog.Quorum, []schemas.NodeID) error) error {
	var goals map[schemas.TimelineRef]schemas.LSN
	look := func() (failure error) {
		quorums, err := s.catalog.QuorumsOf(ctx, node)
		if err != nil {
			return err
		}
		found := s.copiesOf(ctx, quorums)
		if goals == nil {
			goals = map[schemas.TimelineRef]schemas.LSN{}
			for ref, members := range found {
				for _, status := range members {
					goals[ref] = max(goals[ref], status.CommitLSN)
				}
			}
		}
		for _, q := range quorums {
			if err := check(q, found[q.Timeline].current(goals[q.Timeline])); err != nil {
				failure = err
				if err := s.pullStragglers(ctx, q.Timeline, found[q.Timeline]); err != nil {
					return err
				}
			}
		}
		return failure
	}
	if err := look(); !schemas.Retryable(err) { // However long this takes, a second look follows.
		return err
	}
	return keepChecking(ctx, look)
}

// current returns the members that have the WAL up to goal, and the proposer if there is one.
func (c copies) current(goal schemas.LSN) (ids []schemas.NodeID) {
	var written bool
	for _, status := range c {
		written = written || status.Proposers > 0
	}
	for id, status := range c {
		if status.FlushLSN >= goal && (!written || status.Proposers > 0) {
			ids = append(ids, id)
		}
	}
	return ids
}

// pullStragglers has the controller mend the members that no proposer will.
func (s *Steps) pullStragglers(ctx context.Context, ref schemas.TimelineRef, members copies) error {
	for id, own := range members {
		for _, peer := range members {
			if peer.Proposers == 0 && own.NeedsPull(peer, 0) {
				if err := s.catalog.DeferPull(ctx, ref, id); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// copiesOf lists each member's timelines once. One that does not answer has none.
func (s *Steps) copiesOf(ctx context.Context, quorums []catalog.Quorum) map[schemas.TimelineRef]copies {
	found, members := map[schemas.TimelineRef]copies{}, map[schemas.NodeID]bool{}
	for _, q := range quorums {
		found[q.Timeline] = copies{}
		for _, id := range slices.Concat(q.Configuration.Members, q.Configuration.NewMembers) {
			members[id] = true
		}
	}
	list := func(ctx context.Context, node schemas.Node) error {
		for report, err := range safekeeper.New(node, s.token).Timelines(ctx) {
			if err != nil {
				return err
			}
			if c, wanted := found[report.Timeline]; wanted && report.Code == "" {
				c[node.ID] = report.Status
				progress(ctx, fmt.Sprintf("safekeeper %d, timeline %s", node.ID, report.Timeline))
			}
		}
		return nil
	}
	for id := range members {
		if err := s.callIfActive(ctx, schemas.RoleSafekeeper, id, list); err != nil {
			slog.DebugContext(ctx, "a safekeeper did not list its timelines", "safekeeper", id, "error", err)
		}
	}
	return found
}
