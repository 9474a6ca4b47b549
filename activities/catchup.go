package activities

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// The source moves on while the target chases it. A lap ends when the target is where
// the source was at its start, and a quick lap means that reads will hardly wait.
const (
	quickLap = 500 * time.Millisecond
	maxLaps  = 8
)

// CatchUp attaches the target, and waits until it has ingested about as much WAL as the
// source. That only keeps reads quick: a pageserver waits for the LSN that a read names.
func (s *Steps) CatchUp(ctx context.Context, id catalog.ClaimID) error {
	claim, p, err := s.claimedPartition(ctx, id, catalog.Working)
	if err != nil {
		return err
	}
	return s.callIfActive(ctx, schemas.RolePageserver, claim.Move.Target, func(ctx context.Context, node schemas.Node) error {
		if err := s.setLocation(p)(ctx, node); err != nil {
			return err
		}
		for range maxLaps {
			goal, started := s.sourceStatus(ctx, claim), time.Now()
			if err := chase(ctx, pageserver.New(node, s.token), p, goal); err != nil {
				return err
			}
			if time.Since(started) < quickLap {
				break
			}
		}
		return nil
	})
}

// sourceStatus is empty if the source does not answer. It then serves no reads either,
// and the sooner the target takes over, the better.
func (s *Steps) sourceStatus(ctx context.Context, claim catalog.Claim) (status pageserver.Status) {
	err := s.try(ctx, schemas.RolePageserver, claim.Move.Source, func(ctx context.Context, node schemas.Node) (err error) {
		status, err = pageserver.New(node, s.token).Status(ctx, claim.PartitionRef())
		return err
	})
	if err != nil {
		slog.WarnContext(ctx, "catching up without the source", "partition", claim.PartitionRef(), "error", err)
	}
	return status
}

// chase returns once the target has reached goal on each of its timelines.
func chase(ctx context.Context, target *pageserver.Client, p catalog.Partition, goal pageserver.Status) error {
	for {
		status, err := target.Status(ctx, p.Ref)
		if err != nil {
			return err
		}
		if status.Mode != schemas.Attached || status.Ballot != p.Ballot {
			return schemas.Errorf(schemas.CodeUnavailable, "it is %s at ballot %d, not attached at ballot %d", status.Mode, status.Ballot, p.Ballot)
		}
		behind, err := lag(status, goal)
		if err != nil || behind == 0 {
			return err
		}
		progress(ctx, fmt.Sprintf("%d bytes of WAL behind", behind))
		if err := sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
}

// lag returns the bytes of WAL that the target lacks. Its timelines are those of the
// last commit, so any other that the source has was never made, or has been deleted.
func lag(target, goal pageserver.Status) (bytes uint64, err error) {
	for id, timeline := range target.Timelines {
		want := goal.Timelines[id].LastRecord
		if timeline.LastRecord >= want {
			continue
		}
		if timeline.Error != "" {
			return 0, schemas.Errorf(schemas.CodeBroken,
				"the target has stopped on timeline %s at %s, short of the source's %s: %s", id, timeline.LastRecord, want, timeline.Error)
		}
		bytes += uint64(want - timeline.LastRecord)
	}
	return bytes, nil
}
