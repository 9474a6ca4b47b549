package api

import (
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// safekeeperScrubTimeout bounds a scrub. What it has removed by then stays removed.
const safekeeperScrubTimeout = 10 * time.Minute

type scrubSafekeeperRequest struct {
	SafekeeperPath
	DryRun bool `query:"dry_run" doc:"Only report what would be removed"`
}

// scrubSafekeeper removes under a generation, so a change that gives the node the timeline
// meanwhile makes the safekeeper refuse.
func (a *API) scrubSafekeeper(ctx context.Context, in *scrubSafekeeperRequest) (scrub schemas.SafekeeperScrub, err error) {
	ctx, cancel := context.WithTimeout(ctx, safekeeperScrubTimeout)
	defer cancel()
	scrub = schemas.SafekeeperScrub{DryRun: in.DryRun, Removed: []schemas.StrayTimeline{}, Kept: []schemas.StrayTimeline{}}
	if scrub.Node, err = schemas.ParseNodeID(in.Node); err != nil {
		return scrub, err
	}
	node, err := a.Catalog.FindNode(ctx, schemas.RoleSafekeeper, scrub.Node)
	if err != nil {
		return scrub, err
	}
	if node.Availability != schemas.Active {
		return scrub, schemas.Errorf(schemas.CodeConflict, "cannot scrub safekeeper %d, which is offline: see `varve safekeeper list`", node.ID)
	}
	member := safekeeper.New(node.Node, a.Token)
	for report, err := range member.Timelines(ctx) {
		if err == nil {
			err = a.scrubCopy(ctx, member, report, &scrub)
		}
		if err != nil {
			return scrub, fmt.Errorf("the scrub of safekeeper %d has stopped after %d timelines: %w", node.ID, scrub.Checked, err)
		}
		scrub.Checked++
	}
	return scrub, nil
}

func (a *API) scrubCopy(ctx context.Context, member *safekeeper.Client, held safekeeper.Report, scrub *schemas.SafekeeperScrub) error {
	verdict, err := a.Catalog.JudgeCopy(ctx, scrub.Node, held.Timeline, held.Configuration.Generation)
	if err != nil || verdict.Reason == "" {
		return err
	}
	switch {
	case scrub.DryRun:
	case verdict.Kind == catalog.OpDelete:
		err = member.DeleteTimeline(ctx, held.Timeline, verdict.Configuration.Generation)
	case verdict.Kind == catalog.OpExclude:
		err = member.Exclude(ctx, held.Timeline, verdict.Configuration)
	}
	stray := schemas.StrayTimeline{TimelineRef: held.Timeline, Reason: verdict.Reason}
	switch {
	case schemas.CodeOf(err) == schemas.CodeStale:
		scrub.Kept = append(scrub.Kept, schemas.StrayTimeline{TimelineRef: held.Timeline, Reason: err.Error()})
	case err != nil:
		return err
	case verdict.Kind == "":
		scrub.Kept = append(scrub.Kept, stray)
	default:
		scrub.Removed = append(scrub.Removed, stray)
	}
	return nil
}
