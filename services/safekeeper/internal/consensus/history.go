package consensus

import (
	"cmp"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// TermStart says that a log's bytes from Start on were written in Term.
type TermStart struct {
	Term  schemas.Term
	Start schemas.LSN
}

// History says which term wrote each part of a log. It is never changed in place.
//
// Terms and starts both strictly ascend. The first start is the horizon: all before
// it is committed, so its terms no longer matter. An acceptor that is catching up
// holds entries that start past the end of its log.
type History []TermStart

// Position says how far a log has come. The current term plays no part in it.
type Position struct {
	LastLogTerm schemas.Term `json:"last_log_term"`
	Flush       schemas.LSN  `json:"flush_lsn"`
}

// Before reports whether p is behind other.
func (p Position) Before(other Position) bool { return p.compare(other) < 0 }

func (p Position) compare(other Position) int {
	return cmp.Or(cmp.Compare(p.LastLogTerm, other.LastLogTerm), cmp.Compare(p.Flush, other.Flush))
}

// Position returns the position of a log that ends at flush. A log is in a term as
// soon as it reaches that term's start, which lets a term commit without writing.
func (h History) Position(flush schemas.LSN) Position {
	reached := h.through(flush)
	if len(reached) == 0 {
		return Position{Flush: flush}
	}
	return Position{LastLogTerm: reached[len(reached)-1].Term, Flush: flush}
}

// lastTerm returns the term of the winner that made the history, or zero.
func (h History) lastTerm() schemas.Term {
	if len(h) == 0 {
		return 0
	}
	return h[len(h)-1].Term
}

func (h History) through(lsn schemas.LSN) History {
	for len(h) > 0 && h[len(h)-1].Start > lsn {
		h = h[:len(h)-1]
	}
	return h
}

// extend returns the history of a log that goes on in term from start. A term that
// wrote nothing is replaced, so elections on an idle timeline do not add up.
func (h History) extend(term schemas.Term, start schemas.LSN) History {
	h = h.through(start)
	if len(h) > 0 && h[len(h)-1].Start == start {
		h = h[:len(h)-1]
	}
	return append(slices.Clip(h), TermStart{Term: term, Start: start})
}

// forget moves the horizon forward until keep entries are left. The new first entry
// must hold a committed byte: then a quorum has that entry, and a member that shares
// no term with this history can drop its tail without anything being lost.
func (h History) forget(commit schemas.LSN, keep int) History {
	for len(h) > max(keep, 1) && h[1].Start < commit {
		h = h[1:]
	}
	return h
}

// shared returns how much of a log, which has history h and ends at flush, is sure
// to be part of the log that other describes.
func (h History) shared(other History, flush, commit schemas.LSN) schemas.LSN {
	if end, found := h.common(other, flush); found {
		return end
	}
	if len(h) > 0 {
		commit = max(commit, h[0].Start)
	}
	return min(commit, flush)
}

// common returns where, up to flush, the last term that both histories have ends.
func (h History) common(other History, flush schemas.LSN) (end schemas.LSN, found bool) {
	for i, entry := range slices.Backward(h) {
		if j := slices.Index(other, entry); j >= 0 {
			return min(h.end(i, flush), other.end(j, flush), flush), true
		}
	}
	return 0, false
}

// end returns where entry i ends, or open if it is the last.
func (h History) end(i int, open schemas.LSN) schemas.LSN {
	if i+1 < len(h) {
		return h[i+1].Start
	}
	return open
}

// endsWith reports whether h is well formed and its last entry is term's.
func (h History) endsWith(term schemas.Term) bool {
	for i := 1; i < len(h); i++ {
		if h[i].Term <= h[i-1].Term || h[i].Start <= h[i-1].Start {
			return false
		}
	}
	return len(h) > 0 && h[len(h)-1].Term == term
}
