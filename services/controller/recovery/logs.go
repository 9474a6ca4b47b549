package recovery

import (
	"fmt"
	"maps"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// Answer is what one safekeeper says of a timeline.
type Answer struct {
	Copy      *safekeeper.Status // Nil if it has none.
	Tombstone schemas.Generation
}

// Poll is what the safekeepers say of a timeline.
type Poll struct {
	Answers map[schemas.NodeID]Answer
	Silent  []schemas.NodeID // Registered, but with no answer or a damaged copy.
}

// Verdict is what to do about a timeline's log.
type Verdict struct {
	Configuration schemas.Configuration // The newest that any copy has.
	Holders       []schemas.NodeID
	Quorum        bool             // The holders are a quorum of it.
	Unheard       []schemas.NodeID // Those whose answers could change the verdict.
	Moved         bool             // A tombstone is newer than every copy.
	Pruned        bool             // The WAL no longer reaches back to the layers.
}

// Judge weighs a poll.
func (p Poll) Judge(l catalog.SalvagedTimeline) (v Verdict) {
	v.Configuration.Members = l.Record.Safekeepers
	var buried schemas.Generation
	for _, id := range slices.Sorted(maps.Keys(p.Answers)) {
		held := p.Answers[id].Copy
		if buried = max(buried, p.Answers[id].Tombstone); held == nil || held.Origin != l.Origin {
			continue
		}
		v.Holders, v.Pruned = append(v.Holders, id), v.Pruned || held.OldestLSN > l.Uploaded
		if held.Configuration.Generation > v.Configuration.Generation {
			v.Configuration = held.Configuration
		}
	}
	conf := v.Configuration
	v.Quorum = majority(conf.Members, v.Holders) && (len(conf.NewMembers) == 0 || majority(conf.NewMembers, v.Holders))
	v.Unheard = slices.DeleteFunc(v.members(), func(id schemas.NodeID) bool { _, heard := p.Answers[id]; return heard })
	if !v.Quorum { // Any node may then know of a later configuration.
		v.Unheard, v.Moved = distinct(v.Unheard, p.Silent), buried > conf.Generation
	}
	return v
}

func (v Verdict) members() []schemas.NodeID {
	return distinct(v.Configuration.Members, v.Configuration.NewMembers)
}

// Lacking returns the members that have no copy, or have not shown one.
func (v Verdict) Lacking() []schemas.NodeID {
	return slices.DeleteFunc(v.members(), func(id schemas.NodeID) bool { return slices.Contains(v.Holders, id) })
}

// Doubt says why commits might be lost by going on now, which only an operator may accept.
// It is empty if a quorum has them all, or if every safekeeper has shown what it has.
func (v Verdict) Doubt() string {
	switch {
	case v.Quorum:
		return ""
	case len(v.Unheard) > 0:
		return fmt.Sprintf("safekeepers %v may hold its newest commits, but do not answer or cannot read their copy", v.Unheard)
	case v.Moved:
		return "its log was deleted, or moved to safekeepers that have not registered"
	}
	return ""
}

func majority(set, present []schemas.NodeID) bool {
	count := 0
	for _, id := range set {
		if slices.Contains(present, id) {
			count++
		}
	}
	return count > len(set)/2
}

func distinct(a, b []schemas.NodeID) []schemas.NodeID {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}
