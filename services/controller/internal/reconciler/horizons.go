package reconciler

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// reports is what each member of one timeline has said of it.
type reports map[schemas.NodeID]safekeeper.Report

// sendHorizons lets safekeepers prune the timelines that have news. Each goes to all of a
// timeline's members, whose answers show which of them has fallen behind.
func (r *Reconciler) sendHorizons(ctx context.Context) error {
	horizons, err := r.catalog.PendingHorizons(ctx)
	if err != nil || len(horizons) == 0 {
		return err
	}
	book, err := r.catalog.SafekeeperBook(ctx)
	if err != nil {
		return err
	}
	var (
		mu     sync.Mutex
		heard  = map[schemas.TimelineRef]reports{}
		missed []schemas.NodeID
	)
	for _, h := range horizons {
		heard[h.Ref] = reports{}
	}
	failures := make([]error, len(book))
	inParallel(len(book), func(i int) {
		node := book[i]
		answers, err := r.setHorizons(ctx, node, horizons)
		mu.Lock()
		defer mu.Unlock()
		if failures[i] = err; err != nil || node.Availability != schemas.Active {
			missed = append(missed, node.ID)
		}
		for _, report := range answers {
			if members, asked := heard[report.Timeline]; asked {
				members[node.ID] = report
			}
		}
	})
	for _, h := range horizons {
		if err := r.deferPulls(ctx, h, heard[h.Ref]); err != nil {
			return err
		}
	}
	return errors.Join(append(failures, r.catalog.ConfirmHorizons(ctx, horizons, missed))...)
}

// setHorizons sends a node those of the timelines of which it is a member.
func (r *Reconciler) setHorizons(ctx context.Context, node catalog.Node, horizons []catalog.Horizon) ([]safekeeper.Report, error) {
	if node.Availability != schemas.Active {
		return nil, nil
	}
	var own []safekeeper.Horizon
	for _, h := range horizons {
		if slices.Contains(h.Configuration.Members, node.ID) {
			own = append(own, safekeeper.Horizon{Timeline: h.Ref, LSN: h.LSN})
		}
	}
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	answers, err := safekeeper.New(node.Node, r.token).SetHorizons(ctx, own)
	if err != nil {
		return nil, fmt.Errorf("safekeeper %d: %w", node.ID, err)
	}
	return answers, nil
}

func (r *Reconciler) deferPulls(ctx context.Context, h catalog.Horizon, members reports) error {
	for id, own := range members {
		if own.Code == schemas.CodeBroken {
			slog.Error("a safekeeper's copy is damaged: replace it with `varve migrate`", "safekeeper", id, "timeline", h.Ref, "error", own.Error)
		}
		if members.trails(own, h) {
			if err := r.catalog.DeferPull(ctx, h.Ref, id); err != nil {
				return err
			}
		}
	}
	return nil
}

func (members reports) trails(own safekeeper.Report, h catalog.Horizon) bool {
	if own.Code != "" {
		return own.Code == schemas.CodeNotFound
	}
	for _, peer := range members {
		if peer.Code == "" && own.NeedsPull(peer.Status, h.LSN) {
			return true
		}
	}
	return own.Configuration.Generation < h.Configuration.Generation
}
