package datadir

import (
	"context"
	"fmt"
	"iter"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

const (
	// segmentBlocks is RELSEG_SIZE: PostgreSQL keeps a fork in files of 1 GiB.
	segmentBlocks = 1 << 30 / schemas.PageSize

	copyWorkers     = 16
	copyBatchBlocks = 32
)

// segments yields a fork's files by path. An empty fork has one, which is empty.
func segments(rel schemas.RelationFile) iter.Seq2[string, lazy.Segment] {
	return func(yield func(string, lazy.Segment) bool) {
		blocks := int64(rel.Blocks)
		for first := int64(0); first == 0 || first < blocks; first += segmentBlocks {
			path := rel.Path
			if first > 0 {
				path += "." + strconv.FormatInt(first/segmentBlocks, 10)
			}
			segment := lazy.Segment{Rel: rel.Tag, First: schemas.BlockNumber(first), Blocks: int(min(blocks-first, segmentBlocks))}
			if !yield(path, segment) {
				return
			}
		}
	}
}

// addRelations names the relations that lie in a mount, and copies the others.
func (d *Dir) addRelations(ctx context.Context, fetch lazy.Fetch, data *plainFolder) error {
	group, ctx := errgroup.WithContext(ctx)
	batches := make(chan copyBatch)
	for range copyWorkers {
		group.Go(func() error { return copyBatches(ctx, fetch, data, batches) })
	}
	group.Go(func() error {
		defer close(batches)
		for _, rel := range d.snapshot.Relations {
			for path, segment := range segments(rel) {
				if err := d.addSegment(ctx, path, segment, data, batches); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return group.Wait()
}

func (d *Dir) addSegment(ctx context.Context, path string, segment lazy.Segment, data *plainFolder, batches chan<- copyBatch) error {
	if tree, inside := d.locate(path); tree != nil {
		return tree.AddFile(inside, d.store.NewFile(segment))
	}
	if err := data.addFile(path, nil); err != nil {
		return err
	}
	for block := 0; block < segment.Blocks; block += copyBatchBlocks {
		select {
		case batches <- copyBatch{path: path, segment: segment, block: block}:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// copyBatch is a run of pages to fetch and write.
type copyBatch struct {
	path    string
	segment lazy.Segment
	block   int // The first, counted from the segment's start.
}

func copyBatches(ctx context.Context, fetch lazy.Fetch, data *plainFolder, batches <-chan copyBatch) error {
	var buffer []byte // Grows as needed: most starts copy only a few small catalogs.
	for b := range batches {
		length := min(b.segment.Blocks-b.block, copyBatchBlocks) * schemas.PageSize
		if len(buffer) < length {
			buffer = make([]byte, length)
		}
		if err := fetch(ctx, b.segment.Rel, b.segment.First+schemas.BlockNumber(b.block), buffer[:length]); err != nil {
			return fmt.Errorf("fetch %s from block %d: %w", b.path, b.block, err)
		}
		if err := data.writeAt(b.path, buffer[:length], int64(b.block)*schemas.PageSize); err != nil {
			return err
		}
	}
	return nil
}
