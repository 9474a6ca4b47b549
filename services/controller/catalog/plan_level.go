package catalog

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// node returns a pageserver that is known to exist: none is ever removed.
func (s *Scheduler) node(id schemas.NodeID) *candidate {
	return s.nodes[slices.IndexFunc(s.nodes, func(n *candidate) bool { return n.ID == id })]
}

func attachedLoad(n *candidate) *int  { return &n.attached }
func secondaryLoad(n *candidate) *int { return &n.secondary }

// level moves load from a fuller giver to an emptier taker, the widest gap first, while a gap
// of two is left that move can narrow. A pair that it has refused is not offered again.
func level(givers, takers []*candidate, load func(*candidate) *int, move func(from, to *candidate) bool) {
	refused := map[[2]*candidate]bool{}
	for {
		var from, to *candidate
		widest := 1
		for _, a := range givers {
			for _, b := range takers {
				if gap := *load(a) - *load(b); gap > widest && !refused[[2]*candidate{a, b}] {
					from, to, widest = a, b, gap
				}
			}
		}
		switch {
		case from == nil:
			return
		case move(from, to):
			*load(from)--
			*load(to)++
		default:
			refused[[2]*candidate{from, to}] = true
		}
	}
}

// staysSpread is the condition that a move does not crowd a tenant's partitions together.
func staysSpread(from, to *candidate) func(Candidate) bool {
	return func(p Candidate) bool { return to.shares[p.Ref.Tenant] < from.shares[p.Ref.Tenant] }
}

func shift(p Candidate, from, to *candidate) {
	from.shares[p.Ref.Tenant]--
	to.shares[p.Ref.Tenant]++
}

// crowdsZone reports whether a new copy on to, in place of that on from, would join
// another copy's zone.
func (s *Scheduler) crowdsZone(p Partition, from, to *candidate) bool {
	return to.Zone != from.Zone && slices.ContainsFunc(s.nodes, func(n *candidate) bool {
		return n.Zone == to.Zone && (n.ID == p.Node || slices.Contains(p.Secondaries, n.ID))
	})
}

// stock holds the candidates that each node could give away, in the order of preference.
type stock map[schemas.NodeID][]Candidate

func byHolder(candidates []Candidate) stock {
	held := stock{}
	for _, p := range candidates {
		held[p.Node] = append(held[p.Node], p)
	}
	return held
}

// take removes the node's first candidate that meets the first wish or, failing that, the next.
func (s stock) take(node schemas.NodeID, wishes ...func(Candidate) bool) (p Candidate, found bool) {
	list := s[node]
	for _, wish := range wishes {
		if i := slices.IndexFunc(list, wish); i >= 0 {
			p = list[i]
			copy(list[1:], list[:i]) // This costs no more than the search did.
			s[node] = list[1:]
			return p, true
		}
	}
	return p, false
}
