package timeline

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layermap"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

const (
	// An image at a pin is written if it frees this many times its own size.
	routineReturn  = 3.0
	thoroughReturn = 1.1
)

type retention = layermap.Retention[*shelf.Layer]

// pins returns what must stay readable at and below the cutoff, in order: all keys at the
// cutoff, and at each branch point the keys that some read of the child still goes on to.
func (t *Timeline) pins() []layermap.Pin {
	// A branch holds a lease until it is among the children, so the cutoff is read first.
	cutoff := t.Cutoff()
	t.mu.Lock()
	children := slices.Collect(maps.Keys(t.children))
	t.mu.Unlock()

	needs := map[schemas.LSN][]kv.KeyRange{}
	for _, child := range children {
		if at := child.Origin.Start; at < cutoff {
			needs[at] = append(needs[at], child.view.Load().files.Inherited(child.pins())...)
		}
	}
	pins := []layermap.Pin{{LSN: cutoff, Keys: kv.Everything()}}
	for lsn, keys := range needs {
		if len(keys) > 0 {
			pins = append(pins, layermap.Pin{LSN: lsn, Keys: kv.Union(keys)})
		}
	}
	slices.SortFunc(pins, func(a, b layermap.Pin) int { return cmp.Compare(a.LSN, b.LSN) })
	return pins
}

// collapse turns the history below the cutoff into images at the pins, where that frees
// enough, and drops the layers that no read can come to.
func (c *compaction) collapse(ctx context.Context) error {
	pins := c.pins()
	maps.DeleteFunc(c.weighed, func(lsn schemas.LSN, _ int64) bool {
		return !slices.ContainsFunc(pins, func(pin layermap.Pin) bool { return pin.LSN == lsn })
	})
	kept, err := c.dropGarbage(ctx, pins)
	for i := 0; i < len(pins) && err == nil && !c.spent(); i++ {
		var imaged bool
		if imaged, err = c.imageAtPin(ctx, pins[i], kept); imaged && err == nil {
			kept, err = c.dropGarbage(ctx, pins)
		}
	}
	return err
}

func (c *compaction) dropGarbage(ctx context.Context, pins []layermap.Pin) (retention, error) {
	kept := c.view.Load().files.Retain(pins)
	garbage := kept.Garbage()
	if len(garbage) == 0 {
		return kept, nil
	}
	for _, l := range garbage {
		metrics.CollectedBytes.Add(ctx, l.Info().Size)
	}
	c.collections.Add(1)
	return kept, c.replace(garbage, nil)
}

func (c *compaction) imageAtPin(ctx context.Context, pin layermap.Pin, kept retention) (imaged bool, err error) {
	tiles, err := c.tilesAt(pin)
	var total int64
	for i := range tiles {
		total += kept.Gain(&tiles[i], pin.LSN)
	}
	// Finding the live keys may fetch layers, so an old branch point is not weighed twice.
	if total == 0 || c.effort == Routine && (total == c.weighed[pin.LSN] || total < c.config.distance()/4) {
		return false, err
	}
	live, err := c.liveKeys(ctx, pin)
	if err != nil {
		return false, err
	}
	least := routineReturn
	if c.effort == Thorough {
		least = thoroughReturn
	}
	imaged, err = c.imageTiles(ctx, tiles, pin.LSN, live, func(t *tile) bool {
		return float64(kept.Gain(t, pin.LSN)) > least*float64(t.Cost(live))
	})
	if !imaged && err == nil {
		c.weighed[pin.LSN] = total
	}
	return imaged, err
}

// liveKeys returns the keys that exist at a pin. If only some keys are pinned, those that
// say what exists may be gone, and so all count.
func (c *compaction) liveKeys(ctx context.Context, pin layermap.Pin) (kv.Keyspace, error) {
	if !slices.Equal(pin.Keys, kv.Everything()) {
		return kv.Everything(), nil
	}
	return c.config.Keyspace(ctx, pinned{c.Timeline}, pin.LSN, min(pin.LSN, c.Cutoff()))
}

// pinned reads a timeline at an LSN that is pinned, though it may be below the cutoff.
type pinned struct{ t *Timeline }

func (p pinned) Get(ctx context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	return p.GetRun(ctx, dst, key, 1, lsn)
}

func (p pinned) GetRun(ctx context.Context, dst []byte, first schemas.Key, count int, lsn schemas.LSN) ([]byte, error) {
	return p.t.read(ctx, dst, first, count, lsn, func(*view, schemas.LSN) error { return nil })
}
