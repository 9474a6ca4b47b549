package consensus_test

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// reachable returns a node that holds the timeline and is up, or nil.
func (w *world) reachable(id schemas.NodeID) *node {
	if id == w.dead {
		return nil
	}
	return w.nodes[id]
}

// pull takes the best copy among some majority of conf's old set now, and installs it later.
func (w *world) pull(id schemas.NodeID, conf schemas.Configuration, then func(*node)) {
	if id == w.dead || (consensus.Pull{Node: id, Conf: conf, Tombstone: w.tombstones[id]}).Check() != nil {
		return
	}
	donor := w.chooseDonor(id, conf.Members)
	if donor == nil {
		return
	}
	copied, log := donor.Copy(), donor.disk.snapshot()
	w.later(func() {
		if w.installCopy(id, conf, copied, log) {
			then(w.nodes[id])
		}
	})
}

func (w *world) chooseDonor(puller schemas.NodeID, set []schemas.NodeID) *node {
	reports, answers := map[schemas.NodeID]consensus.Report{}, 0
	for _, i := range w.rng.Perm(len(set)) {
		if n := w.reachable(set[i]); n != nil {
			reports[n.id] = n.Report()
		} else if set[i] != puller {
			continue
		}
		if answers++; answers > len(set)/2 && len(reports) > 0 {
			return w.nodes[consensus.RankDonors(reports)[0]]
		}
	}
	return nil
}

func (w *world) installCopy(id schemas.NodeID, conf schemas.Configuration, donor consensus.Copy, log *disk) (ok bool) {
	pull, own := consensus.Pull{Node: id, Conf: conf, Tombstone: w.tombstones[id]}, w.nodes[id]
	if own != nil {
		pull.Held = new(own.Copy())
	}
	state, replace, err := pull.Install(donor)
	switch {
	case err != nil:
		w.require(schemas.CodeOf(err) == schemas.CodeStale, "pull: %v", err)
		w.counts.latePulls++
		return false
	case !replace:
		return w.survived(own, own.Learn(donor))
	case own != nil:
		w.require(state.Term >= own.State().Term && state.Conf.Generation >= own.State().Conf.Generation, "acceptor %d has taken a promise back", id)
		w.counts.replaced++
		w.hangUp(own)
	case pull.Tombstone != 0:
		w.counts.returns++
	}
	log.state = state
	w.install(id, log)
	return w.survived(w.nodes[id], nil)
}

func (w *world) exclude(id schemas.NodeID, conf schemas.Configuration) {
	var held schemas.Generation
	n := w.nodes[id]
	if n != nil {
		held = n.State().Conf.Generation
	}
	if id == w.dead || consensus.CheckExclusion(id, held, conf) != nil {
		return
	}
	w.tombstones[id] = max(w.tombstones[id], conf.Generation)
	if n != nil {
		w.hangUp(n)
		w.nodes[id] = nil
	}
}

// scrub excludes a node as the catalog now says, whether or not a driver has come so far.
func (w *world) scrub(id schemas.NodeID) {
	conf := w.conf
	w.later(func() { w.exclude(id, conf) })
}

// repair seeds a member that has missed its pull, or that lags past the pruned WAL.
func (w *world) repair(id schemas.NodeID) {
	if n := w.nodes[id]; n == nil && consensus.IsMember(w.conf, id) {
		w.pull(id, w.conf, func(*node) {})
	} else if n != nil && consensus.IsMember(w.conf, id) && consensus.Stranded(n.State().Commit, w.horizon) {
		w.pull(id, w.conf, func(*node) { w.counts.reseeds++ })
	}
}

// prune lets the pageservers read what a node knows to be committed, and shortens its log.
func (w *world) prune(id schemas.NodeID) {
	n := w.nodes[id]
	if n == nil {
		return
	}
	w.horizon = max(w.horizon, n.State().Commit)
	if w.rng.IntN(2) == 0 {
		n.disk.state.Commit = n.State().Commit // A checkpoint.
	}
	n.disk.begin = max(n.disk.begin, consensus.PruneLimit(n.disk.state, w.horizon))
}

// spare returns a node without which both sets still have a majority, or zero.
func (w *world) spare() schemas.NodeID {
	id := pick(w.rng, nodeIDs)
	for _, set := range [][]schemas.NodeID{w.conf.Members, w.conf.NewMembers} {
		if len(set) < 3 && slices.Contains(set, id) {
			return 0
		}
	}
	return id
}
