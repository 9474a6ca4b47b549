package activities

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// stragglerGrace is how long a creation waits for the rest, once a majority has it.
const stragglerGrace = 250 * time.Millisecond

// Publish creates the new timeline's log on a majority of its safekeepers, and
// publishes it in the catalog. The controller sees to the other members.
func (s *Steps) Publish(ctx context.Context, id catalog.ClaimID) error {
	claim, err := s.claimIn(ctx, id, catalog.Working, catalog.Decided, catalog.Finished)
	if err != nil || claim.Phase != catalog.Working {
		return err
	}
	timeline, err := s.catalog.Timeline(ctx, claim.TimelineRef())
	if err != nil {
		return err
	}
	route, err := s.catalog.SafekeeperRoute(ctx, timeline.Configuration)
	if err != nil {
		return err
	}
	created, err := s.createLog(ctx, timeline, route.Nodes)
	if err != nil {
		return err
	}
	return s.catalog.Publish(ctx, id, created)
}

// createLog returns the members that have created the log, if they are a majority.
func (s *Steps) createLog(ctx context.Context, timeline catalog.Timeline, members []schemas.Node) (created []schemas.NodeID, err error) {
	ctx, cancel := context.WithTimeout(ctx, courtesyTimeout)
	defer cancel()
	type reply struct {
		node schemas.NodeID
		err  error
	}
	replies := make(chan reply, len(members))
	for _, node := range members {
		go func() {
			replies <- reply{node.ID, safekeeper.New(node, s.token).CreateTimeline(ctx, timeline.Ref, timeline.Origin, timeline.Configuration)}
		}()
	}
	majority := len(timeline.Configuration.Members)/2 + 1
	var failures []error
	for range members {
		r := <-replies
		if r.err != nil {
			failures = append(failures, blame(schemas.RoleSafekeeper, r.node, r.err))
		} else if created = append(created, r.node); len(created) == majority {
			defer time.AfterFunc(stragglerGrace, cancel).Stop()
		}
	}
	if len(created) < majority {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "only %d of the safekeepers %v created the log, and %d must: %w",
			len(created), timeline.Configuration.Members, majority, errors.Join(failures...))
	}
	return created, nil
}

// DeleteLogs deletes the doomed timelines from their safekeepers. The controller sees
// to those that do not answer.
func (s *Steps) DeleteLogs(ctx context.Context, id catalog.ClaimID) error {
	if err := s.catalog.CondemnLogs(ctx, id); err != nil {
		return err
	}
	doomed, err := s.doomed(ctx, id)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for _, timeline := range doomed {
		if timeline.Origin.Start == 0 {
			continue // No safekeeper was asked for it.
		}
		for _, member := range timeline.Members() {
			op := catalog.SafekeeperOp{Node: member, Timeline: timeline.Ref, Kind: catalog.OpDelete, Generation: timeline.Configuration.Generation + 1}
			group.Go(func() error { return s.deleteLog(ctx, op) })
		}
	}
	return group.Wait()
}

func (s *Steps) deleteLog(ctx context.Context, op catalog.SafekeeperOp) error {
	defer progress(ctx, "reached timeline "+op.Timeline.Timeline.String())
	err := s.try(ctx, schemas.RoleSafekeeper, op.Node, func(ctx context.Context, node schemas.Node) error {
		return safekeeper.New(node, s.token).DeleteTimeline(ctx, op.Timeline, op.Generation)
	})
	if err != nil {
		slog.WarnContext(ctx, "left a deletion to the controller", "timeline", op.Timeline, "safekeeper", op.Node, "error", err)
		return ctx.Err()
	}
	return s.catalog.ConfirmSafekeeperOp(ctx, op)
}
