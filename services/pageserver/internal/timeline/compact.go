package timeline

import (
	"context"
	"errors"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

const (
	// MergeAt is the Backlog at which compaction is due.
	MergeAt = 8
	// maxMerged bounds the files that one merge holds open.
	maxMerged = 2 * MergeAt
)

// Effort says how much writing a compaction may spend on saving space.
type Effort int

// The efforts.
const (
	// Routine does what pays for itself.
	Routine Effort = iota
	// Thorough leaves little garbage, and no two L0 layers in a row.
	Thorough
)

// compaction is one round of work on a timeline's files.
type compaction struct {
	*Timeline
	effort Effort
	share  kv.Share // Whose keys it writes.
	tiles  int      // Imaged so far.
}

// Compact collects the garbage below the cutoff, merges L0 layers, drops the keys of
// other partitions, and makes images where reads are deep. It reports whether it left work
// for another round. Timelines that are related must be compacted one at a time.
func (t *Timeline) Compact(ctx context.Context, effort Effort) (more bool, err error) {
	t.compacting.Lock()
	defer t.compacting.Unlock()
	if t.life.Err() != nil {
		return false, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.life, cancel)()

	// Garbage goes first, so that it is not merged. A page that cannot be rebuilt stops
	// images, but must not stop the merge that ingest may be waiting for.
	c := &compaction{Timeline: t, effort: effort, share: *t.config.Scope.stored.Load()}
	err = c.collapse(ctx)
	err = errors.Join(err, c.mergeBacklog(ctx))
	unswept, failure := c.sweep(ctx)
	// Foreign keys would count as changes, and so make images seem worth more than they are.
	unswept = unswept && effort == Thorough
	if err = errors.Join(err, failure); err == nil && !unswept {
		err = c.imageDeepTiles(ctx)
	}
	if t.life.Err() != nil {
		return false, nil
	}
	// Layers that an image did not free are now held by fewer tiles, which gain more.
	return c.spent() || unswept || effort == Thorough && c.tiles > 0 || t.Backlog() >= MergeAt, err
}

// Backlog returns how many L0 layers await a merge.
func (t *Timeline) Backlog() int { return len(t.view.Load().backlog) }

// backlogOf returns the L0 layers that lead up to consistent without a gap, oldest first.
// A merged layer claims every version in its range, so it cannot span collected ones.
func backlogOf(files []*shelf.Layer, consistent schemas.LSN) (backlog []*shelf.Layer) {
	for _, file := range slices.Backward(files) {
		if name := &file.Info().Name; name.IsL0() && name.Last() == consistent {
			backlog, consistent = append(backlog, file), name.Start-1
		}
	}
	slices.Reverse(backlog)
	return backlog
}

func (c *compaction) mergeBacklog(ctx context.Context) error {
	backlog, least := c.view.Load().backlog, MergeAt
	if c.effort == Thorough {
		least = 2
	}
	for len(backlog) >= least {
		n := min(len(backlog), maxMerged)
		if err := c.merge(ctx, backlog[:n]); err != nil {
			return err
		}
		backlog, c.deepened = backlog[n:], true
	}
	return nil
}

// merge replaces L0 layers with L1 layers, each of all their LSNs and some of their keys.
func (c *compaction) merge(ctx context.Context, l0s []*shelf.Layer) (err error) {
	name := layer.Name{Start: l0s[0].Info().Name.Start, End: l0s[len(l0s)-1].Info().Name.End}
	var parts []layer.Part
	for _, l := range slices.Backward(l0s) {
		parts = append(parts, layer.Part{Source: l})
	}
	var merged []*shelf.Layer
	out := &slicer{config: &c.config, share: c.share, name: name, done: func(l *shelf.Layer) { merged = append(merged, l) }}
	defer out.close()
	m := layer.NewMerge(parts, kv.Everything())
	defer m.Close()

	var last schemas.Key
	err = c.eachOwn(ctx, m, func(key schemas.Key) error {
		w, err := out.writerFor(ctx, key)
		if last = key; err != nil {
			return err
		}
		return m.CopyTo(ctx, w)
	})
	if err == nil {
		err = out.finish(ctx, last.Next()) // Short of MaxKey, so even a lone file is no L0.
	}
	if err != nil {
		return errors.Join(err, c.config.Shelf.Remove(merged))
	}
	return c.replace(l0s, merged)
}

// replace changes the timeline's files in one step. Readers that have the old ones keep them.
func (t *Timeline) replace(removed, added []*shelf.Layer) error {
	t.refile(removed, added, func(*view) {})
	t.config.OnFlush()
	return t.config.Shelf.Remove(removed)
}

// refile builds the next layer map outside mu, which ingest takes for every record.
func (t *Timeline) refile(removed, added []*shelf.Layer, also func(*view)) {
	t.refiling.Lock()
	defer t.refiling.Unlock()
	files := t.view.Load().files.Replace(removed, added)
	t.updateView(func(v *view) {
		also(v)
		v.files, v.backlog = files, backlogOf(files.Layers(), v.consistent)
	})
}

// slicer writes layers that lie side by side, and starts another when one is full.
type slicer struct {
	config *Config
	share  kv.Share
	name   layer.Name // Of the next layer, but for the end of its keys.
	done   func(*shelf.Layer)
	draft  *shelf.Draft
}

// writerFor returns where all versions of key go. Keys ascend.
func (s *slicer) writerFor(ctx context.Context, key schemas.Key) (*layer.Writer, error) {
	if s.draft != nil && s.draft.Size() >= s.config.distance() {
		if err := s.finish(ctx, key); err != nil {
			return nil, err
		}
	}
	if err := s.open(); err != nil {
		return nil, err
	}
	return s.draft.Writer, nil
}

func (s *slicer) open() (err error) {
	if s.draft == nil {
		s.draft, err = s.config.newDraft(s.share)
	}
	return err
}

// finish ends the present layer before end, even if it is empty.
func (s *slicer) finish(ctx context.Context, end schemas.Key) error {
	if err := s.open(); err != nil {
		return err
	}
	defer s.close()
	s.name.Keys.End = end
	l, err := s.draft.Publish(s.name)
	if err != nil {
		return err
	}
	metrics.CompactedBytes.Add(ctx, l.Info().Size)
	s.name.Keys.Start = end
	s.done(l)
	return nil
}

func (s *slicer) close() {
	if s.draft != nil {
		s.draft.Close()
		s.draft = nil
	}
}
