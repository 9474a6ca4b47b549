package consensus_test

import (
	"fmt"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// ledger is all that anyone was ever told is committed.
type ledger struct {
	bytes   []int16 // By LSN: the byte plus one, or zero while nobody has shown it.
	commit  schemas.LSN
	terms   []*termRecord
	horizon bool   // Some history's horizon has moved.
	omen    string // A broken invariant. It is told last, so that the harm it does can show first.
}

type termRecord struct {
	term          schemas.Term
	winner        consensus.ProposerID
	start, commit schemas.LSN
}

// witness requires that a committed byte is always the same.
func (w *world) witness(at schemas.LSN, wal []byte) {
	for len(w.ledger.bytes) < int(at)+len(wal) {
		w.ledger.bytes = append(w.ledger.bytes, 0)
	}
	for i, b := range wal {
		known := &w.ledger.bytes[int(at)+i]
		if *known != 0 && *known != int16(b)+1 {
			w.require(false, "the committed byte at %d has changed", int(at)+i)
		}
		*known = int16(b) + 1
	}
}

func (w *world) auditNode(n *node) {
	commit := n.State().Commit
	w.require(commit <= n.disk.Flushed(), "acceptor %d has lost committed WAL", n.id)
	conf := n.State().Conf
	w.require(conf.Generation > w.tombstones[n.id] || !consensus.IsMember(conf, n.id), "acceptor %d is back from its exclusion", n.id)
	w.witness(n.checked, n.disk.log[n.checked:commit])
	n.checked = commit
}

func (w *world) auditElection(p *proposer, m consensus.Message) {
	if p.term == m.Term {
		return
	}
	for _, other := range w.ledger.terms {
		w.require(other.term != m.Term, "term %d has two winners", m.Term)
	}
	p.term = m.Term
	w.ledger.horizon = w.ledger.horizon || m.History[0].Start > origin
	w.ledger.terms = append(w.ledger.terms, &termRecord{term: m.Term, winner: p.id, start: m.History[len(m.History)-1].Start})
	w.auditTerms()
	w.auditPromises()
}

// auditPromises requires that no term that was won can be won again. A second winner
// needs so rare a schedule that waiting for one would let a skipped term bump pass.
func (w *world) auditPromises() {
	var won schemas.Term
	for _, record := range w.ledger.terms {
		won = max(won, record.term)
	}
	willing := 0
	for _, id := range w.conf.Members {
		if n := w.nodes[id]; won > 0 && (n == nil || n.disk.state.Term < won) {
			willing++
		}
	}
	if willing > len(w.conf.Members)/2 {
		w.ledger.omen = fmt.Sprintf("a majority of %v could vote in term %d again", w.conf.Members, won)
	}
}

// auditTerms requires that each term starts with all that earlier ones ever commit.
func (w *world) auditTerms() {
	for _, early := range w.ledger.terms {
		for _, late := range w.ledger.terms {
			if early.term < late.term && early.commit > late.start {
				w.require(false, "term %d committed up to %d, but term %d starts at %d", early.term, early.commit, late.term, late.start)
			}
		}
	}
}

// overtaken reports whether another has won a term after one of p's.
func (w *world) overtaken(p *proposer) bool {
	return slices.ContainsFunc(w.ledger.terms, func(own *termRecord) bool {
		return own.winner == p.id && slices.ContainsFunc(w.ledger.terms, func(other *termRecord) bool { return other.winner != p.id && other.term > own.term })
	})
}

func (w *world) auditProposer(p *proposer) {
	w.require(p.Err() == nil || w.overtaken(p), "a proposer was deposed, though no rival had won")
	w.require(!p.stale || !p.Confirmed(p.probe), "proposer %d confirmed a head that a rival had passed", p.id)
	commit := p.Commit()
	if commit == p.checked {
		return
	}
	w.require(commit > p.checked, "proposer %d's commit LSN fell", p.id)
	w.require(commit >= p.Start(), "proposer %d committed before a quorum reached its start", p.id)
	w.require(commit <= p.Start()+schemas.LSN(len(p.written)), "proposer %d committed WAL that it never wrote", p.id)
	from := max(p.checked, p.Start())
	w.witness(from, p.written[from-p.Start():commit-p.Start()])
	p.checked, w.ledger.commit = commit, max(w.ledger.commit, commit)
	for _, record := range w.ledger.terms {
		if record.term == p.term {
			record.commit = commit
		}
	}
	w.auditTerms()
}
