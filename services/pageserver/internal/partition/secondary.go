package partition

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	// warmsInFlight leaves most of the process's downloads to reads that wait for them.
	warmsInFlight = 2
	// A warm-up takes one part in so many of the disk, so that it neither evicts its own
	// layers nor all that the attached partitions read.
	warmShare = 2
	// warmWait lets a short download end within the call that starts it.
	warmWait = 500 * time.Millisecond
)

// warming downloads the layers of one manifest.
type warming struct {
	*outcome
	manifest     schemas.ManifestRef
	cancel       context.CancelFunc
	bytes, total atomic.Int64
}

// Warm has a secondary download a manifest's layers, and reports how far it has come.
// A failure is reported once, and the next call goes on from there.
func (s *Set) Warm(ctx context.Context, ref schemas.PartitionRef, manifest schemas.ManifestRef) (client.Warmth, error) {
	if err := s.Ready(); err != nil {
		return client.Warmth{}, err
	}
	t, _ := s.find(ref)
	if t == nil || t.location.Mode != schemas.Secondary {
		return client.Warmth{}, schemas.Errorf(schemas.CodeConflict, "pageserver %d is not a secondary of partition %s: set its location first", s.env.Node, ref)
	}
	if err := t.wait(ctx, t.reached.done); err != nil {
		return client.Warmth{}, err
	}
	w, err := t.warm(manifest)
	if err != nil {
		return client.Warmth{}, err
	}
	var done bool
	select {
	case <-w.done:
		done, err = w.err == nil, w.err
	case <-time.After(warmWait):
	case <-ctx.Done():
	}
	if err != nil {
		t.forget(w)
	}
	return client.Warmth{Bytes: w.bytes.Load(), TotalBytes: w.total.Load(), Done: done}, err
}

// warm returns the download of that manifest, or of a later one.
func (t *tenure) warm(manifest schemas.ManifestRef) (*warming, error) {
	t.warmMu.Lock()
	defer t.warmMu.Unlock()
	if t.reached.err != nil || t.life.Err() != nil {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "partition %s is changing its location", t.location.Partition)
	}
	if w := t.warming; w != nil {
		if w.manifest.Txn >= manifest.Txn {
			return w, nil
		}
		w.cancel()
		<-w.done
	}
	ctx, cancel := context.WithCancel(t.life)
	w := &warming{outcome: newOutcome(), manifest: manifest, cancel: cancel}
	t.warming = w
	go func() {
		defer cancel()
		w.settle(w.download(ctx, t.partition, t.location.Partition))
	}()
	return w, nil
}

func (t *tenure) forget(w *warming) {
	t.warmMu.Lock()
	defer t.warmMu.Unlock()
	if t.warming == w {
		t.warming = nil
	}
}

// stopWarming follows the end of the tenure's life.
func (t *tenure) stopWarming() {
	t.warmMu.Lock()
	defer t.warmMu.Unlock()
	if t.warming != nil {
		<-t.warming.done
	}
}

func (w *warming) download(ctx context.Context, p *partition, ref schemas.PartitionRef) error {
	state, err := remote.Load(ctx, p.set.env.Store, ref, &w.manifest)
	if err != nil {
		return err
	}
	layers := state.Layers()
	if err := p.shelf.Keep(layers); err != nil {
		return err
	}
	layers = newestWithin(layers, p.shelf.Room()/warmShare)
	for i := range layers {
		w.total.Add(layers[i].Size)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(warmsInFlight)
	for _, stored := range layers {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			err := p.shelf.Layer(stored).Fetch(ctx)
			if err == nil {
				w.bytes.Add(stored.Size)
			}
			return err
		})
	}
	return group.Wait()
}

// newestWithin returns the layers that reads come to first, as many as fit in room.
func newestWithin(layers []remote.Layer, room int64) (chosen []remote.Layer) {
	slices.SortStableFunc(layers, func(a, b remote.Layer) int { return cmp.Compare(b.Name.End, a.Name.End) })
	for _, l := range layers {
		if l.Size <= room {
			chosen, room = append(chosen, l), room-l.Size
		}
	}
	return chosen
}
