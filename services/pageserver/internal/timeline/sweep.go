package timeline

import (
	"context"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

const (
	// layersPerSweep bounds the layers that one round rewrites, so that no backlog waits long.
	layersPerSweep = TilesPerRound
	// sweepPause comes before each Routine round's rewrites. So a split itself copies
	// nothing, and the clean-up after it leaves the disk and the store to other work.
	sweepPause = 30 * time.Second
)

// sweep rewrites layers that were written under a lower count, without the keys that have
// left the partition since. It reports whether it left any.
func (c *compaction) sweep(ctx context.Context) (left bool, err error) {
	stale := slices.DeleteFunc(slices.Clone(c.view.Load().files.Layers()), func(l *shelf.Layer) bool {
		return max(l.Info().Count, 1) >= c.share.Count
	})
	if len(stale) == 0 {
		c.sweepAt = time.Time{}
		return false, nil
	}
	if c.sweepAt.IsZero() {
		c.sweepAt = time.Now().Add(sweepPause)
	}
	if c.effort == Routine && time.Now().Before(c.sweepAt) {
		return true, nil
	}
	defer func() { c.sweepAt = time.Now().Add(sweepPause) }()
	for _, l := range stale[:min(len(stale), layersPerSweep)] {
		if err := c.rewrite(ctx, l); err != nil {
			return true, err
		}
		if err := c.config.Shelf.AwaitUploads(ctx); err != nil {
			return true, err
		}
	}
	return len(stale) > layersPerSweep, nil
}

// rewrite replaces a layer with one of the same name that has every version of the
// partition's own keys. Even an empty one stays, to show that its range has no others.
func (c *compaction) rewrite(ctx context.Context, old *shelf.Layer) error {
	draft, err := c.config.newDraft(c.share)
	if err != nil {
		return err
	}
	defer draft.Close()
	m := layer.NewMerge([]layer.Part{{Source: old}}, kv.Everything())
	defer m.Close()
	if err := c.eachOwn(ctx, m, func(schemas.Key) error { return m.CopyTo(ctx, draft.Writer) }); err != nil {
		return err
	}
	l, err := draft.Publish(old.Info().Name)
	if err != nil {
		return err
	}
	metrics.CompactedBytes.Add(ctx, l.Info().Size)
	return c.replace([]*shelf.Layer{old}, []*shelf.Layer{l})
}

// eachOwn is m.Each, less the keys of other partitions.
func (c *compaction) eachOwn(ctx context.Context, m *layer.Merge, visit func(schemas.Key) error) error {
	return m.Each(ctx, func(key schemas.Key) error {
		if !c.config.Scope.has(c.share, key) {
			return nil
		}
		return visit(key)
	})
}

// newDraft starts a layer to which the caller adds only keys of share.
func (c *Config) newDraft(share kv.Share) (*shelf.Draft, error) {
	draft, err := c.Shelf.NewDraft()
	if err == nil {
		draft.Count = share.Count
	}
	return draft, err
}
