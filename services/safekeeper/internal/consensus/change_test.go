package consensus_test

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// change is a membership change by joint consensus, made one call at a time.
type change struct {
	fenced   []schemas.NodeID // Old members that have switched to the joint configuration.
	ready    []schemas.NodeID // New members that have reached the position and the term.
	position consensus.Position
	term     schemas.Term
	donor    *node
}

func (w *world) beginChange(to ...schemas.NodeID) {
	w.change = &change{}
	w.conf = schemas.Configuration{Generation: w.conf.Generation + 1, Members: w.conf.Members, NewMembers: to}
}

func (w *world) endChange(members []schemas.NodeID) {
	w.change, w.conf = nil, schemas.Configuration{Generation: w.conf.Generation + 1, Members: members}
	w.auditPromises()
}

// advanceChange makes the call that is next due to one node, if there is any.
func (w *world) advanceChange(id schemas.NodeID) {
	switch c := w.change; {
	case c == nil:
		if n := w.nodes[id]; n != nil {
			w.survived(n, n.Reconfigure(w.conf))
		}
	case len(c.fenced) <= len(w.conf.Members)/2:
		w.fence(id)
	case len(c.ready) <= len(w.conf.NewMembers)/2:
		w.prepare(id)
	default:
		w.endChange(w.conf.NewMembers)
	}
}

func (w *world) fence(id schemas.NodeID) {
	c, n := w.change, w.nodes[id]
	if n == nil || !slices.Contains(w.conf.Members, id) || slices.Contains(c.fenced, id) || !w.survived(n, n.Reconfigure(w.conf)) {
		return
	}
	c.fenced, c.term = append(c.fenced, id), max(c.term, n.State().Term)
	if c.position.Before(n.Position()) {
		c.position, c.donor = n.Position(), n
	}
}

func (w *world) prepare(id schemas.NodeID) {
	c := w.change
	if !slices.Contains(w.conf.NewMembers, id) || slices.Contains(c.ready, id) {
		return
	}
	if w.nodes[id] == nil {
		w.install(id, c.donor.disk.snapshot())
	}
	n := w.nodes[id]
	if w.survived(n, n.Reconfigure(w.conf)) && w.survived(n, n.RaiseTerm(c.term)) && !n.Position().Before(c.position) {
		c.ready = append(c.ready, id)
	}
}

// changeMembers runs a whole change while no message moves.
func (w *world) changeMembers(to ...schemas.NodeID) {
	w.beginChange(to...)
	for range 4 {
		for _, id := range nodeIDs {
			w.advanceChange(id)
		}
	}
	w.require(w.change == nil, "the change to %v has not finished", to)
}
