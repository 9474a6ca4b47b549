package client

import (
	"context"

	"golang.org/x/sync/errgroup"
)

// partitionsInFlight bounds the partitions of one tenant that are asked at a time.
const partitionsInFlight = 16

// AskEach calls ask for each of partitions and its place, several at a time. The first
// failure ends the rest.
func AskEach[P any](ctx context.Context, partitions []P, ask func(ctx context.Context, i int, partition P) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(partitionsInFlight)
	for i, partition := range partitions {
		group.Go(func() error { return ask(ctx, i, partition) })
	}
	return group.Wait()
}
