package recovery

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// Plan is the one tenant that all of its partitions agree on.
type Plan struct {
	// Sources has, for each partition, the txn that it goes on from. That is its parent's
	// if a split had yet to show in the store.
	Sources   []*pageserver.Sealed
	Timelines []catalog.SalvagedTimeline // Parents first. Their logs are yet to be judged.
	Notes     []string
}

// Plan fails with CodeBroken if the partitions make no tenant.
func (s Survey) Plan() (p Plan, err error) {
	if p.Sources, err = s.sources(); err != nil {
		return p, err
	}
	kept := map[schemas.TimelineID]bool{}
	for _, id := range p.parentsFirst() {
		l, fault := p.merge(id)
		if fault == "" && l.Parent != nil {
			if parent := p.timeline(*l.Parent); parent == nil {
				fault = "its parent is left out"
			} else if parent.Uploaded < l.Origin.Start {
				fault = fmt.Sprintf("its parent was not uploaded as far as its start, %s", l.Origin.Start)
			}
		}
		if kept[id] = fault == ""; kept[id] {
			p.Timelines = append(p.Timelines, l)
		} else if !p.deleted(id) {
			p.note("branch %s (%s) is left out: %s", l.Name, id, fault)
		}
	}
	if len(p.Timelines) == 0 {
		return p, schemas.Errorf(schemas.CodeBroken, "it has no branch that all its partitions hold, so its creation may never have ended")
	}
	p.retire()
	p.separateNames()
	p.notePassed(s, kept)
	return p, nil
}

// sources finishes a split of which any child was registered. A partition that has no whole
// txn goes on from its parent's, if that still holds its pages.
func (s Survey) sources() (sources []*pageserver.Sealed, err error) {
	count, err := s.count()
	if err != nil {
		return nil, err
	}
	for index := range schemas.PartitionIndex(count) {
		source, parent := s.Folders[index].Whole, index.Parent()
		if source == nil && index > 0 && hasPagesOf(sources[parent], index) {
			source = sources[parent]
		}
		if source == nil {
			return nil, s.nothingWhole(index)
		}
		sources = append(sources, source)
	}
	return sources, nil
}

func (s Survey) nothingWhole(index schemas.PartitionIndex) error {
	passed := s.Folders[index].Passed
	if len(passed) == 0 {
		return schemas.Errorf(schemas.CodeBroken, "partition %d has no manifest", index)
	}
	return schemas.Errorf(schemas.CodeBroken, "no txn of partition %d is whole; in the newest, %d: %w", index, passed[0].Txn, passed[0].Fault)
}

// parentsFirst returns the timelines that any partition has, and otherwise the oldest first.
func (p *Plan) parentsFirst() []schemas.TimelineID {
	all := map[schemas.TimelineID]pageserver.SealedTimeline{}
	for _, source := range p.Sources {
		maps.Copy(all, source.Timelines)
	}
	depths := map[schemas.TimelineID]int{}
	for id, l := range all {
		for ; l.Parent != nil && depths[id] < len(all); l = all[*l.Parent] {
			depths[id]++
		}
	}
	return slices.SortedFunc(maps.Keys(all), func(a, b schemas.TimelineID) int {
		return cmp.Or(depths[a]-depths[b], all[a].Record.CreatedAt.Compare(all[b].Record.CreatedAt), strings.Compare(a.String(), b.String()))
	})
}

// merge returns a timeline as all partitions have it, or why they do not. Partitions learn
// of a reset in order, so the first has the newest name.
func (p *Plan) merge(id schemas.TimelineID) (l catalog.SalvagedTimeline, fault string) {
	for index, source := range p.Sources {
		own, held := source.Timelines[id]
		switch {
		case !held:
			fault = fmt.Sprintf("partition %d lacks it, so its creation or its deletion had not ended", index)
			continue
		case l.ID != id:
			l = catalog.SalvagedTimeline{ID: id, Name: own.Name, Parent: own.Parent, Origin: own.Origin, Record: own.Record, Uploaded: own.Consistent}
		case own.Origin != l.Origin:
			fault = "its partitions disagree on where it starts"
		}
		l.Uploaded, l.Furthest, l.Cutoff = min(l.Uploaded, own.Consistent), max(l.Furthest, own.Consistent), max(l.Cutoff, own.Cutoff)
	}
	return l, fault
}

func (p *Plan) timeline(id schemas.TimelineID) *catalog.SalvagedTimeline {
	if i := slices.IndexFunc(p.Timelines, func(l catalog.SalvagedTimeline) bool { return l.ID == id }); i >= 0 {
		return &p.Timelines[i]
	}
	return nil
}

func (p *Plan) deleted(id schemas.TimelineID) bool {
	return slices.ContainsFunc(p.Sources, func(s *pageserver.Sealed) bool { return slices.Contains(s.Deleted, id) })
}

// retire marks the timelines that earlier recoveries gave an heir, with the last of the line.
func (p *Plan) retire() {
	for _, l := range slices.Backward(p.Timelines) {
		if l.Record.Heir && l.Parent != nil {
			p.timeline(*l.Parent).Heir = cmp.Or(l.Heir, l.ID)
		}
	}
}

// separateNames leaves a name that two branches claim to the newer.
func (p *Plan) separateNames() {
	holders := map[string]*catalog.SalvagedTimeline{}
	for i := range p.Timelines {
		l := &p.Timelines[i]
		if l.Retired() {
			continue
		}
		name, older := l.Name, holders[l.Name]
		if holders[name] = l; older == nil {
			continue
		}
		if l.Record.CreatedAt.Before(older.Record.CreatedAt) {
			holders[name], older = older, l
		}
		older.Name = catalog.SetApart(name, older.ID)
		p.note("two branches were named %s: the older is now %s", name, older.Name)
	}
}

func (p *Plan) notePassed(s Survey, seen map[schemas.TimelineID]bool) {
	for index, source := range p.Sources {
		if s.Folders[schemas.PartitionIndex(index)].Inherited {
			p.note("partition %d has no txn of its own, and goes on from txn %d of a partition that it was split from", index, source.Txn)
		}
		passed := s.Folders[schemas.PartitionIndex(index)].Passed
		if len(passed) == 0 {
			if span := s.spared(schemas.PartitionIndex(index), source); span.From != 0 {
				p.note("partition %d still has txns %d to %d, which an earlier recovery passed over; they are kept, and `varve scrub` lists them as orphans", index, span.From, span.Through)
			}
			continue
		}
		p.note("partition %d goes on from txn %d, since txn %d is not whole (%v); what is left of the txns between is kept, and `varve scrub` lists it as orphans",
			index, source.Txn, passed[0].Txn, passed[0].Fault)
		for _, id := range passed[0].Timelines {
			if _, reported := seen[id]; !reported {
				seen[id] = false
				p.note("timeline %s is lost, for no whole txn has it", id)
			}
		}
	}
}

func (p *Plan) note(format string, args ...any) {
	p.Notes = append(p.Notes, fmt.Sprintf(format, args...))
}
