package partition

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	// heatmapTimeout keeps a holder that hangs from holding up a move away from it.
	heatmapTimeout = 2 * time.Second
	// All secondaries together take one part in so many of the disk, so that they evict
	// neither their own layers nor all that the attached partitions read.
	warmShare = 2
)

// Heatmap says which committed layers are hot. Those are the ones on the disk, which
// the budget keeps for being the last that were read or written.
func (a *Attachment) Heatmap() (client.Heatmap, error) {
	a.mu.RLock()
	committed, ceased := a.committed, a.ceased
	a.mu.RUnlock()
	if ceased != nil {
		return client.Heatmap{}, ceased
	}
	heat := client.Heatmap{Manifest: committed.Ref}
	for _, l := range a.config.Shelf.OnDisk(committed.Layers()) {
		heat.Hot = append(heat.Hot, l.ID)
	}
	return heat, nil
}

// askHolder gets the heat map. If the holder that it knows fails, it asks the controller
// for the present one: secondaries are not told of every move.
func (s *secondary) askHolder(ctx context.Context) (heat client.Heatmap, err error) {
	env, ref := &s.partition.set.env, s.partition.ref
	if told := s.partition.latest.Load().Holder; told != s.told {
		s.told, s.holder = told, told
	}
	ask := func() (client.Heatmap, error) {
		ctx, cancel := context.WithTimeout(ctx, heatmapTimeout)
		defer cancel()
		return env.Heatmap(ctx, s.holder, ref)
	}
	err = schemas.Errorf(schemas.CodeUnavailable, "the holder of partition %s is not known", ref)
	if s.holder != "" {
		if heat, err = ask(); err == nil {
			return heat, nil
		}
	}
	lookup, cancel := context.WithTimeout(ctx, heatmapTimeout)
	defer cancel()
	route, _ := env.Controller.Route(lookup, ref.Tenant) // With none, the holder's failure stands.
	for _, p := range route.Partitions {
		if p.Index == ref.Index && p.Node.API != s.holder {
			s.holder = p.Node.API
			return ask()
		}
	}
	return heat, err
}

// hottestFirst returns the layers that a heat map names, in its order.
func hottestFirst(layers []remote.Layer, ids []uint64) (hot []remote.Layer) {
	byID := make(map[uint64]*remote.Layer, len(layers))
	for i := range layers {
		byID[layers[i].ID] = &layers[i]
	}
	for _, id := range ids {
		if l := byID[id]; l != nil {
			hot = append(hot, *l)
		}
	}
	return hot
}

// newestFirst stands in for a heat map: reads come to these layers in this order.
func newestFirst(layers []remote.Layer) []remote.Layer {
	return slices.SortedFunc(slices.Values(layers), func(a, b remote.Layer) int {
		return cmp.Or(cmp.Compare(b.Name.End, a.Name.End), cmp.Compare(a.ID, b.ID))
	})
}

// within returns as many of layers as fit in room, in order, and their size.
func within(layers []remote.Layer, room int64) (chosen []remote.Layer, bytes int64) {
	for _, l := range layers {
		if l.Size <= room-bytes {
			chosen, bytes = append(chosen, l), bytes+l.Size
		}
	}
	return chosen, bytes
}

// allotments divides the secondaries' part of the disk. Each may have an even share, and
// more while the others leave it unused.
type allotments struct {
	mu    sync.Mutex
	taken map[*secondary]int64
	total int64
}

// take replaces what s has with what choose picks, given its room.
func (a *allotments) take(s *secondary, pool int64, choose func(room int64) (bytes int64)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.total, a.taken[s] = a.total-a.taken[s], 0
	a.taken[s] = choose(max(pool/int64(len(a.taken)), pool-a.total))
	a.total += a.taken[s]
}

func (a *allotments) release(s *secondary) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.total -= a.taken[s]
	delete(a.taken, s)
}
