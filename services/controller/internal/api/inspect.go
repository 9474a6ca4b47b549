package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

const (
	// inspectTimeout is how long a node may keep a user from what the catalog knows.
	inspectTimeout = 8 * time.Second
	// storageTimeout is the same for a pageserver, which need wait for no election.
	storageTimeout = 2 * time.Second
)

// inspect adds to a branch what only its nodes know. What they cannot tell becomes its warning.
func (a *API) inspect(ctx context.Context, timeline catalog.Timeline, branch *schemas.Branch, withUsage bool) {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	var asked sync.WaitGroup
	var headErr, endpointErr, storageErr, usageErr error
	asked.Go(func() {
		if branch.LSN, headErr = a.Endpoints.Head(ctx, timeline, 0); headErr != nil {
			headErr = fmt.Errorf("its head is unknown, for that takes compute agent %d and a majority of its safekeepers: %w", timeline.Compute, headErr)
		}
		if withUsage {
			branch.Usage, _, usageErr = a.measure(context.WithoutCancel(ctx), timeline.Ref, branch.LSN)
		}
	})
	asked.Go(func() { branch.URL, endpointErr = a.Endpoints.StableURL(ctx, timeline) })
	asked.Go(func() { storageErr = a.checkStorage(ctx, timeline.Ref) })
	asked.Wait()
	if err := errors.Join(headErr, cmp.Or(storageErr, usageErr), endpointErr); err != nil {
		branch.Warning = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
}

// checkStorage fails if a pageserver that the timeline's endpoints read from does not serve it.
func (a *API) checkStorage(ctx context.Context, ref schemas.TimelineRef) error {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	route, err := a.Catalog.Route(ctx, ref.Tenant)
	if err != nil {
		return err
	}
	return pageserver.AskEach(ctx, route.Serving(), func(ctx context.Context, _ int, partition schemas.PartitionRoute) error {
		status, err := pageserver.New(partition.Node, a.Token).Status(ctx, schemas.PartitionRef{Tenant: ref.Tenant, Index: partition.Index})
		if err != nil {
			return fmt.Errorf("pageserver %d does not answer: %w", partition.Node.ID, err)
		}
		if stopped := status.Timelines[ref.Timeline].Error; stopped != "" {
			return fmt.Errorf("its storage on pageserver %d has stopped: %s", partition.Node.ID, stopped)
		}
		return nil
	})
}
