package consensus_test

import "github.com/pgvarve/varve/schemas"

// heal ends the faults, and requires progress: of the pending change, then of a proposer
// that lived through the faults, unless it has been deposed, and then of every member.
func (w *world) heal() {
	w.failRate = 0
	for survivors := w.rng.IntN(2); len(w.proposers) > survivors; {
		w.kill(pick(w.rng, w.proposers))
	}
	w.finishChange()
	if len(w.proposers) == 0 {
		w.spawn()
	}
	p := w.proposers[0]
	p.reach = nodeIDs
	for attempt := 0; !w.converge(p); attempt++ {
		w.require(schemas.CodeOf(p.Err()) == schemas.CodeStale && attempt < 2, "no progress after healing: %v", p.Err())
		w.kill(p)
		p = w.spawn(nodeIDs...)
	}
	w.require(p.Commit() == w.ledger.commit, "the log ends at %d, but %d was committed", p.Commit(), w.ledger.commit)
	for _, id := range w.conf.Members {
		n := w.nodes[id]
		w.require(n.State().Commit == p.Commit(), "member %d has not caught up", id)
		w.witness(0, n.disk.log[:p.Commit()])
	}
	w.require(w.ledger.omen == "", "%s", w.ledger.omen)
}

// finishChange has a new driver finish what is pending, with one node down and no help from a proposer.
func (w *world) finishChange() {
	for _, d := range w.drivers {
		d.enter(finished)
	}
	w.dead = w.spare()
	w.repairAll()
	w.advance(w.drive(), finished, nodeIDs...)
	w.require(len(w.conf.NewMembers) == 0, "the change has not finished")
	w.dead = 0
}

func (w *world) repairAll() {
	for range 2 { // One member may need another to make up a majority of donors.
		for _, id := range nodeIDs {
			w.repair(id)
		}
		w.runErrands()
	}
}

// converge reports whether p comes to commit a new record.
func (w *world) converge(p *proposer) bool {
	for range 6 {
		w.settle()
		w.repairAll()
		w.tick(p)
		w.settle()
	}
	before := p.Commit()
	w.commitRecord(p)
	return p.Err() == nil && p.Commit() > before && p.Commit() == p.End()
}

// commitRecord writes to the end of a record, and lets all that follows happen.
func (w *world) commitRecord(p *proposer) {
	w.write(p, 255)
	w.settle()
	w.idle(p)
	w.idle(p)
	w.settle()
}
