package consensus

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// This file holds the rules by which a node gains, replaces, shortens and loses its copy
// of a log. A tombstone is the generation under which a copy was removed, or zero.

// ErrPruned is what a Storage's ReadAt answers for WAL from before its beginning.
var ErrPruned = errors.New("that WAL has been pruned")

// Copy is an acceptor's state and the end of its log, taken at one moment.
type Copy struct {
	State State
	Flush schemas.LSN
}

// Copy describes what the acceptor holds. Its log is unchanged up to Flush for as long as
// its History is.
func (a *Acceptor) Copy() Copy { return Copy{State: a.state, Flush: a.disk.Flushed()} }

// Position returns how far the copy has come.
func (c Copy) Position() Position { return c.State.History.Position(c.Flush) }

// committed counts the history's horizon too, since a stored commit LSN may trail it.
func (c Copy) committed() schemas.LSN { return c.State.History.shared(nil, c.Flush, c.State.Commit) }

// RankDonors orders nodes as the sources of a pull, best first: by position, never by current term.
func RankDonors(reports map[schemas.NodeID]Report) []schemas.NodeID {
	ids := make([]schemas.NodeID, 0, len(reports))
	for id := range reports {
		ids = append(ids, id)
	}
	slices.SortFunc(ids, func(a, b schemas.NodeID) int {
		return cmp.Or(reports[b].Position.compare(reports[a].Position), cmp.Compare(a, b))
	})
	return ids
}

// Buried reports whether a tombstone forbids node id a copy under conf. A node has forgotten
// its votes up to that generation, so it must never again be a member in one of them. A copy
// under the very configuration that excluded it has no say, and may prepare its return.
func Buried(id schemas.NodeID, conf schemas.Configuration, tombstone schemas.Generation) bool {
	return tombstone > conf.Generation || tombstone == conf.Generation && IsMember(conf, id)
}

// CheckExclusion says whether node id may remove its copy, which is at generation held
// (zero if it has none), because of conf. The tombstone is then conf's generation.
func CheckExclusion(id schemas.NodeID, held schemas.Generation, conf schemas.Configuration) error {
	if err := CheckConfiguration(conf); err != nil {
		return err
	}
	if IsMember(conf, id) {
		return schemas.Errorf(schemas.CodeConflict, "safekeeper %d is a member in generation %d: move the timeline off it first", id, conf.Generation)
	}
	if held > conf.Generation {
		return schemas.Errorf(schemas.CodeStale, "safekeeper %d holds the timeline at generation %d, not %d: read its configuration again", id, held, conf.Generation)
	}
	return nil
}

// Pull is a node's order to copy a peer's log, with what the node holds as it is carried out.
type Pull struct {
	Node      schemas.NodeID
	Conf      schemas.Configuration // One that the catalog has stored, never one that is only planned.
	Tombstone schemas.Generation
	Held      *Copy // Nil if the node has none.
}

// Check refuses a pull that comes after the node's exclusion, or the timeline's deletion.
func (p Pull) Check() error {
	if err := CheckConfiguration(p.Conf); err != nil {
		return err
	}
	if Buried(p.Node, p.Conf, p.Tombstone) {
		return schemas.Errorf(schemas.CodeStale,
			"the timeline was removed from safekeeper %d at generation %d: only a later generation can bring it back", p.Node, p.Tombstone)
	}
	return nil
}

// Install returns the State to store with the donor's log, in place of all that the node
// holds. If replace is false, what it holds is as good, and stays. Nothing may change Held or
// Tombstone between this call and the atomic replacement, after which a new Acceptor takes over.
func (p Pull) Install(donor Copy) (state State, replace bool, err error) {
	if err := p.Check(); err != nil {
		return state, false, err
	}
	state = donor.State
	if state.Conf.Generation <= p.Conf.Generation {
		state.Conf = p.Conf
	} else if !IsMember(state.Conf, p.Node) {
		return state, false, schemas.Errorf(schemas.CodeStale,
			"safekeeper %d is no member in generation %d, which has followed %d: read the configuration again", p.Node, state.Conf.Generation, p.Conf.Generation)
	}
	if p.Held == nil {
		return state, true, nil
	}
	own := p.Held.State
	if !p.Held.Position().Before(donor.Position()) || !donor.holdsCommitted(*p.Held) {
		return own, false, nil
	}
	// The log is replaced, but no promise is taken back.
	if own.Term >= state.Term {
		state.Term, state.VotedFor = own.Term, own.VotedFor
	}
	if own.Conf.Generation > state.Conf.Generation {
		state.Conf = own.Conf
	}
	state.Commit = max(state.Commit, own.Commit)
	return state, true, nil
}

// Learn takes a peer's commit LSN, as far as their logs are sure to be the same. Without a
// proposer, that is the only way in which a log that needs no replacing hears of it.
func (a *Acceptor) Learn(peer Copy) error {
	own := a.Copy()
	same, _ := own.State.History.common(peer.State.History, min(own.Flush, peer.Flush))
	next := a.state
	if next.Commit = min(same, peer.State.Commit); next.Commit <= a.state.Commit {
		return nil
	}
	return a.save(next)
}

// holdsCommitted reports whether c is sure to have all that other knows to be committed. A
// later last term does not prove it: other may be halfway to catching up with a later one still.
func (c Copy) holdsCommitted(other Copy) bool {
	shared, _ := other.State.History.common(c.State.History, min(c.Flush, other.Flush))
	return max(shared, c.committed()) >= other.State.Commit
}

// PruneLimit returns how far a log may be pruned when nobody needs the WAL before horizon.
// stored is the State on disk: after a crash, an election may cut the log back to its Commit.
func PruneLimit(stored State, horizon schemas.LSN) schemas.LSN { return min(horizon, stored.Commit) }

// Stranded reports whether a log must be reseeded by a Pull, because its peers may prune, up
// to horizon, the WAL that a proposer would catch it up with. An election may cut it back to commit.
func Stranded(commit, horizon schemas.LSN) bool { return commit < horizon }
