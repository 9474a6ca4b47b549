package pace

import (
	"time"

	"github.com/pgvarve/varve/schemas"
)

// outageAfter is how long ingest may stand still before that counts as an outage.
const outageAfter = 5 * time.Second

// Limits says how far an endpoint's WAL may get ahead of its pageservers, in bytes.
type Limits struct {
	// Lag is how far it may lead ingest that is making progress. Past it, writers get
	// half of the speed of ingest, which so catches up without stopping them.
	Lag uint64
	// Unstored is how far it may lead the object store, outage or not. There writers wait.
	Unstored uint64
}

// Progress is how far the slowest of a timeline's partitions has come.
type Progress struct {
	Ingested schemas.LSN
	Stored   schemas.LSN // In a committed txn.
}

// policy decides up to where WAL may be written. It does no I/O.
type policy struct {
	lag, unstored schemas.LSN
	known         Progress
	advanced      time.Time   // When ingest was last seen to move.
	paced         schemas.LSN // The ceiling that follows ingest; zero if there is none.
}

func newPolicy(limits Limits, start schemas.LSN) policy {
	return policy{lag: schemas.LSN(limits.Lag), unstored: schemas.LSN(limits.Unstored), known: Progress{start, start}}
}

// curious reports whether what is known is too old to rule out a lag.
func (p *policy) curious(written schemas.LSN) bool {
	return p.paced != 0 || written > p.known.Ingested+p.lag/2 || written > p.known.Stored+p.unstored/2
}

// observe takes the pageservers' answer.
func (p *policy) observe(now time.Time, written schemas.LSN, progress Progress) {
	gain := max(progress.Ingested, p.known.Ingested) - p.known.Ingested // A restart sets ingest back.
	p.known = Progress{Ingested: progress.Ingested, Stored: max(progress.Stored, p.known.Stored)}
	if gain > 0 {
		p.advanced = now
	}
	switch bound := progress.Ingested + p.lag; {
	case now.Sub(p.advanced) > outageAfter || written <= progress.Ingested+p.lag/2:
		p.paced = 0
	case p.paced != 0:
		p.paced = max(p.paced+gain/2, bound)
	case gain > 0 && written > bound:
		p.paced = written
	}
}

// lose notes that the pageservers gave no answer.
func (p *policy) lose() { p.paced = 0 }

func (p *policy) ceiling() schemas.LSN {
	if p.paced == 0 {
		return p.known.Stored + p.unstored
	}
	return min(p.paced, p.known.Stored+p.unstored)
}
