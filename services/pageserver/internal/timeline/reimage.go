package timeline

import (
	"context"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/layermap"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

const (
	// TilesPerRound bounds the tiles that one round images, so that no backlog waits long.
	TilesPerRound = 16
	// A stack of deltas is deep from this height if they are of some size, and from
	// maxHeight whatever their size.
	deepHeight = 4
	maxHeight  = 32
)

type tile = layermap.Tile[*shelf.Layer]

func (c *compaction) spent() bool { return c.tiles >= TilesPerRound }

func (t *Timeline) tilesAt(pin layermap.Pin) ([]tile, error) {
	var levels []layermap.Level[*shelf.Layer]
	for line, lsn := t, pin.LSN; line != nil; line, lsn = line.parent, min(lsn, line.Origin.Start) {
		levels = append(levels, layermap.Level[*shelf.Layer]{Map: line.view.Load().files, LSN: lsn})
	}
	tiles, whole := layermap.Tiles(levels, pin.Keys)
	if !whole {
		return nil, schemas.Errorf(schemas.CodeBroken, "timeline %s has keys that no image covers at %s: its layers are damaged", t.ID, pin.LSN)
	}
	return tiles, nil
}

// imageDeepTiles makes images at the end of the files, where reads replay too much. Each
// rule but the last writes in proportion to the changes that it covers.
func (c *compaction) imageDeepTiles(ctx context.Context) error {
	if !c.deepened && c.effort == Routine {
		return nil
	}
	head := layermap.Pin{LSN: c.view.Load().consistent, Keys: kv.Everything()}
	tiles, err := c.tilesAt(head)
	if err != nil {
		return err
	}
	live, err := c.liveKeys(ctx, head)
	if err != nil {
		return err
	}
	_, err = c.imageTiles(ctx, tiles, head.LSN, live, func(t *tile) bool {
		height, changes := t.Depth()
		cost := t.Cost(live)
		return changes >= max(2*cost, c.config.distance()) ||
			height >= deepHeight && 2*changes > cost ||
			height >= maxHeight && changes > 0
	})
	c.deepened = err != nil || c.spent()
	return err
}

// imageTiles writes images at lsn of the tiles that are worth it. Neighbours are written
// together, and take in empty tiles beside them, so that files do not get ever smaller.
func (c *compaction) imageTiles(ctx context.Context, tiles []tile, lsn schemas.LSN, live kv.Keyspace, worth func(*tile) bool) (imaged bool, err error) {
	var run []tile
	var wanted bool
	write := func() {
		if wanted && err == nil {
			imaged, err = true, c.writeImages(ctx, run, lsn, live)
		}
		run, wanted = nil, false
	}
	for _, t := range tiles {
		if len(run) > 0 && run[len(run)-1].Keys.End != t.Keys.Start {
			write()
		}
		switch base := t.Base(); {
		case base.Own && base.Layer.Info().Name.Start == lsn:
			write()
		case !c.spent() && worth(&t):
			run, wanted, c.tiles = append(run, t), true, c.tiles+1
		case base.Own && len(t.Visits) == 1 && len(base.Layer.Info().Extents) == 0:
			run = append(run, t)
		default:
			write()
		}
	}
	write()
	return imaged, err
}

// writeImages covers tiles that lie side by side. Each file is sound by itself, and is
// put to use at once, so that it can be uploaded while the next is written.
func (c *compaction) writeImages(ctx context.Context, tiles []tile, lsn schemas.LSN, live kv.Keyspace) error {
	out := &slicer{config: &c.config, share: c.share, name: layer.ImageName(tiles[0].Keys, lsn), done: func(l *shelf.Layer) {
		c.refile(nil, []*shelf.Layer{l}, func(*view) {})
		c.config.OnFlush()
		_ = c.config.Shelf.AwaitUploads(ctx) // It fails only with ctx, as the next key then does.
	}}
	defer out.close()
	for i := range tiles {
		if err := c.writeTile(ctx, out, &tiles[i], lsn, live.Within(tiles[i].Keys)); err != nil {
			return err
		}
	}
	return out.finish(ctx, tiles[len(tiles)-1].Keys.End)
}

func (c *compaction) writeTile(ctx context.Context, out *slicer, t *tile, lsn schemas.LSN, keys kv.Keyspace) error {
	parts := make([]layer.Part, len(t.Visits))
	for i, v := range t.Visits {
		parts[i] = layer.Part{Source: v.Layer, LSN: v.LSN}
	}
	m := layer.NewMerge(parts, keys)
	defer m.Close()
	var value []byte
	return c.eachOwn(ctx, m, func(key schemas.Key) error {
		q := layer.NewQuery(key, 1, lsn)
		defer q.Release()
		err := m.Collect(ctx, q)
		versions := q.Take(0)
		if err != nil || len(versions) == 0 {
			return err
		}
		if value, err = c.rebuild(slices.Grow(value[:0], schemas.PageSize), key, versions, lsn); err != nil {
			return err
		}
		w, err := out.writerFor(ctx, key)
		if err != nil {
			return err
		}
		return w.Add(key, kv.Version{Kind: kv.Image, Data: value})
	})
}
