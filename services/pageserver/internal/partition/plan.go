package partition

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// plan is what one txn will commit: the partition's files at one moment.
type plan struct {
	rounds   []*round
	base     *remote.State
	owner    schemas.PartitionRef
	count    schemas.PartitionCount
	settings schemas.TenantSettings
	deleted  []schemas.TimelineID
	names    map[schemas.TimelineID]string
	orphans  []*shelf.Layer
	kept     map[schemas.TimelineID]*remote.Index
	changed  []change
}

type change struct {
	identity remote.Identity
	timeline.Stored
}

// plan returns nil if no commit is due. It sees a child only after its parent's files
// have reached the branch point, because Branch adds it after that flush.
func (a *Attachment) plan(waiting []*round) *plan {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := &plan{rounds: waiting, base: a.committed, settings: a.Settings(), deleted: slices.Clone(a.deleted), orphans: a.orphans, kept: map[schemas.TimelineID]*remote.Index{}}
	p.names = a.names
	if a.wanted != nil {
		p.rounds = append(p.rounds, a.wanted)
	}
	parentsFirst := func(x, y *line) int { return cmp.Compare(x.Depth(), y.Depth()) }
	for _, l := range slices.SortedFunc(maps.Values(a.timelines), parentsFirst) {
		id, stored := l.ID, l.Stored()
		if index := p.base.Indexes[id]; sameFiles(index, stored) && index.Cutoff.LSN == stored.Cutoff.LSN {
			p.kept[id] = index
		} else {
			p.changed = append(p.changed, change{l.Identity, stored})
		}
	}
	// The share is read after the files, so that it claims no page that they lack.
	p.owner, p.count = a.location.Partition, a.Share().Count
	if len(p.rounds) == 0 && (!p.worthwhile() || a.holds.Load() > 0) {
		return nil
	}
	a.wanted, a.orphans = nil, nil
	return p
}

// worthwhile is true once layers, timelines, settings or the share have changed. A cutoff alone waits
// for those: with the passing of time it moves on an idle timeline too.
func (p *plan) worthwhile() bool {
	timelines, last := len(p.kept)+len(p.changed), &p.base.Manifest
	return timelines != len(p.base.Indexes) || timelines > 0 && (p.settings != last.Settings || p.count != last.Count || p.owner != last.Partition) ||
		slices.ContainsFunc(p.changed, func(c change) bool { return !sameFiles(p.base.Indexes[c.identity.ID], c.Stored) })
}

func sameFiles(index *remote.Index, stored timeline.Stored) bool {
	sameFile := func(a remote.Layer, b *shelf.Layer) bool { return a.ID == b.Info().ID }
	return index != nil && index.Consistent == stored.Consistent && slices.EqualFunc(index.Layers, stored.Files, sameFile)
}

// indexes returns every timeline's index, once the layers are uploaded.
func (p *plan) indexes() map[schemas.TimelineID]*remote.Index {
	indexes := p.kept
	for _, c := range p.changed {
		index := &remote.Index{Identity: c.identity, Consistent: c.Consistent, Cutoff: c.Cutoff, Layers: make([]remote.Layer, len(c.Files))}
		for i, file := range c.Files {
			index.Layers[i] = remote.Layer{Info: *file.Info(), Key: file.Object()}
		}
		indexes[c.identity.ID] = index
	}
	return indexes
}
