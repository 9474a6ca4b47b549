package partition

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	// warmsInFlight, for all secondaries together, leaves half of the process's downloads to reads.
	warmsInFlight = 4
	// maxWarmFailures ends a round in an outage, but lets it get past a damaged object.
	maxWarmFailures = 8
	// A secondary asks for the heat map soon after a change, and ever more rarely without one.
	firstHeatPause   = 250 * time.Millisecond
	longestHeatPause = 10 * time.Second
)

// secondary keeps the attached pageserver's hot layers on this one's disk.
type secondary struct {
	partition *partition
	due       chan struct{}
	warmed    atomic.Pointer[remote.State] // The commit of its last round.

	// Only run uses these.
	told, holder string // The holder's URL: of the latest location, and as last known.
	state        *remote.State

	mu     sync.Mutex
	wanted *warming // The next round, if Warm waits for it.
	moving *warming // The round that Warm reports on.
	warmth client.Warmth
	known  bool // Warmth is that of a heat map, or of a manifest.
}

// warming is one round of downloads.
type warming struct {
	*outcome
	manifest schemas.ManifestRef // What Warm asked for. It serves if the holder does not answer.
}

func newSecondary(p *partition) *secondary {
	return &secondary{partition: p, due: make(chan struct{}, 1), state: &remote.State{}}
}

func (s *secondary) run(ctx context.Context) {
	defer s.partition.set.allotments.release(s)
	var failing bool
	for pause := firstHeatPause; ctx.Err() == nil; pause = min(2*pause, longestHeatPause) {
		s.mu.Lock()
		w := s.wanted
		s.wanted = nil
		before := s.warmth
		s.mu.Unlock()
		txn := s.state.Ref.Txn
		err := s.round(ctx, w)
		s.warmed.Store(s.state)
		nudge(s.partition.changed)
		if w != nil {
			w.settle(err)
		}
		if err != nil && !failing && ctx.Err() == nil {
			s.partition.log.Info("a secondary cannot warm up yet, and will keep trying", "error", err)
		}
		if failing = err != nil; s.state.Ref.Txn != txn || s.report() != before && !failing {
			pause = firstHeatPause
		}
		select {
		case <-s.due:
		case <-time.After(jitter(pause)):
		case <-ctx.Done():
		}
	}
}

func (s *secondary) round(ctx context.Context, w *warming) error {
	p := s.partition
	heat, err := s.askHolder(ctx)
	blind := w != nil && (err != nil || heat.Manifest.Txn < w.manifest.Txn)
	if blind {
		heat.Manifest = w.manifest
	} else if err != nil {
		return err
	}
	// A holder that was deposed may not know yet, and must not take the layers back in time.
	if heat.Manifest.Txn > s.state.Ref.Txn {
		state, err := remote.Load(ctx, p.store, p.ref, &heat.Manifest)
		if err != nil {
			return err
		}
		s.state = state
		p.store.Trim(state)
	}
	if s.state.Ref.Txn == 0 {
		return nil // Nothing has been committed.
	}
	layers := s.state.Layers()
	hot := hottestFirst(layers, heat.Hot)
	if blind {
		hot = newestFirst(layers)
	}
	hot, err = s.makeRoom(layers, hot)
	if err != nil {
		return err
	}
	return s.download(ctx, hot)
}

// makeRoom returns the hot layers that fit, and deletes other files. Those that the commit
// still names stay while there is room: a holder that has just started has nothing hot.
func (s *secondary) makeRoom(layers, hot []remote.Layer) (fitting []remote.Layer, err error) {
	shelf, isHot := s.partition.shelf, map[uint64]bool{}
	for i := range hot {
		isHot[hot[i].ID] = true
	}
	cooled := slices.DeleteFunc(shelf.OnDisk(layers), func(l remote.Layer) bool { return isHot[l.ID] })
	s.partition.set.allotments.take(s, shelf.Room()/warmShare, func(room int64) int64 {
		var hotBytes, cooledBytes int64
		fitting, hotBytes = within(hot, room)
		cooled, cooledBytes = within(cooled, room-hotBytes)
		return hotBytes + cooledBytes
	})
	return fitting, shelf.Keep(slices.Concat(fitting, cooled))
}

func (s *secondary) download(ctx context.Context, hot []remote.Layer) error {
	p := s.partition
	var warmth client.Warmth
	missing := slices.DeleteFunc(hot, func(stored remote.Layer) bool {
		warmth.TotalBytes += stored.Size
		here := p.shelf.Layer(stored).Touch()
		if here {
			warmth.Bytes += stored.Size
		}
		return here
	})
	s.note(func(w *client.Warmth) { *w = warmth })

	var group errgroup.Group
	var failures atomic.Int32
	group.SetLimit(warmsInFlight)
	for _, stored := range missing {
		if failures.Load() >= maxWarmFailures {
			break
		}
		group.Go(func() error {
			err := s.fetch(ctx, stored)
			if err != nil {
				failures.Add(1)
			}
			return err
		})
	}
	return group.Wait()
}

func (s *secondary) fetch(ctx context.Context, stored remote.Layer) error {
	slots := s.partition.set.warmups
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
	case <-ctx.Done():
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	err := s.partition.shelf.Layer(stored).Fetch(ctx)
	if err == nil {
		s.note(func(w *client.Warmth) { w.Bytes += stored.Size })
	}
	return err
}

func (s *secondary) note(change func(*client.Warmth)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.warmth)
	s.known, s.warmth.Done = true, s.warmth.Bytes == s.warmth.TotalBytes
}
