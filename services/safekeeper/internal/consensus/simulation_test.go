package consensus_test

import (
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

const (
	defaultSeeds = 2000
	stepsPerSeed = 3000
)

// VARVE_SIM_SEEDS says how many schedules to run, and VARVE_SIM_FIRST_SEED from which.
func TestNoScheduleLosesOrChangesACommittedByte(t *testing.T) {
	first, count := setting(t, "VARVE_SIM_FIRST_SEED", 0), setting(t, "VARVE_SIM_SEEDS", defaultSeeds)
	var committed, terms, generations, horizons uint64
	for seed := first; seed < first+count; seed++ {
		w := newWorld(t, seed)
		w.storm()
		committed += uint64(w.ledger.commit)
		terms += uint64(len(w.ledger.terms))
		generations += uint64(w.conf.Generation)
		if w.ledger.horizon {
			horizons++
		}
		w.heal()
	}
	t.Logf("%d schedules: %d bytes committed, %d terms won, %d generations, %d moved horizons", count, committed, terms, generations, horizons)
	if count >= 100 && (committed < 100*count || terms < 3*count || generations < 2*count || horizons < count/10) {
		t.Fatal("too little happens amid the faults for the run to prove anything")
	}
}

func setting(t *testing.T, name string, fallback uint64) uint64 {
	text := os.Getenv(name)
	if text == "" {
		return fallback
	}
	value, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return value
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

// storm runs a mix of work and faults. Each seed has its own mix, since the rare bugs
// need much of one fault and little of the others.
func (w *world) storm() {
	w.failRate = pick(w.rng, []float64{0, 0.002, 0.02})
	w.limits.HistoryTerms = 1 + w.rng.IntN(4)
	some := func(most int) int { return pick(w.rng, []int{0, 1, most / 2, most}) }
	var slow schemas.NodeID
	var actions []func()
	add := func(weight int, action func()) {
		for range weight {
			actions = append(actions, action)
		}
	}
	anyProposer := func() *proposer { return pick(w.rng, w.proposers) }
	anyID := func() schemas.NodeID { return pick(w.rng, nodeIDs) }

	add(700, func() { w.deliverAny(slow) })
	add(60, func() { w.write(anyProposer(), 1+w.rng.IntN(60)) })
	add(80, func() { w.connectInReach(anyProposer(), anyID()) })
	add(8, func() { w.tick(anyProposer()) })
	add(8, func() { w.idle(anyProposer()) })
	add(4, func() { w.askHead(anyProposer()) })
	add(some(6), func() { slow = anyID() })
	add(some(16), func() { w.disconnect(anyProposer(), anyID()) })
	add(some(8), func() { w.partition(anyProposer()) })
	add(some(8), func() { w.crashIfPresent(anyID()) })
	add(some(8), w.loseInFlight)
	add(1+some(6), w.spawnRival)
	add(some(4), w.beginOrAbortChange)
	add(some(40), func() { w.advanceChange(anyID()) })

	w.spawn(nodeIDs...)
	for range stepsPerSeed {
		pick(w.rng, actions)()
	}
}

// deliverAny moves one message, if it soon finds one. Slow nodes and abandoned
// connections seldom get their turn.
func (w *world) deliverAny(slow schemas.NodeID) {
	w.sweep()
	for range 2 * len(w.conns) {
		c := pick(w.rng, w.conns)
		if (c.node.id == slow || c.abandoned) && w.rng.IntN(30) != 0 {
			continue
		}
		if pick(w.rng, []func(*world, *conn) bool{(*world).deliverUp, (*world).acknowledge, (*world).deliverDown})(w, c) {
			return
		}
	}
}

func (w *world) connectInReach(p *proposer, id schemas.NodeID) {
	if slices.Contains(p.reach, id) {
		w.connect(p, id)
	}
}

func (w *world) idle(p *proposer) {
	p.Idle()
	w.drain(p)
}

func (w *world) askHead(p *proposer) {
	if p.Running() && !p.stale {
		p.stale, p.probe = p.Commit() < w.ledger.commit, p.Probe()
		w.drain(p)
	}
}

func (w *world) someIDs(count int) (ids []schemas.NodeID) {
	for _, i := range w.rng.Perm(len(nodeIDs))[:count] {
		ids = append(ids, nodeIDs[i])
	}
	return ids
}

func (w *world) partition(p *proposer) {
	p.reach = w.someIDs(2 + w.rng.IntN(4))
	for _, id := range nodeIDs {
		if !slices.Contains(p.reach, id) {
			w.disconnect(p, id)
		}
	}
}

func (w *world) crashIfPresent(id schemas.NodeID) {
	if n := w.nodes[id]; n != nil {
		w.crash(n)
	}
}

func (w *world) loseInFlight() {
	if len(w.conns) > 0 {
		c := pick(w.rng, w.conns)
		c.reset, c.up, c.down = true, c.up[:w.rng.IntN(len(c.up)+1)], c.down[:w.rng.IntN(len(c.down)+1)]
	}
}

func (w *world) spawnRival() {
	for _, p := range slices.Clone(w.proposers) {
		if p.Err() != nil || len(w.proposers) > 2 || w.rng.IntN(3) == 0 {
			w.kill(p)
		}
	}
	w.spawn(w.someIDs(3 + w.rng.IntN(3))...)
}

func (w *world) beginOrAbortChange() {
	if w.change == nil {
		w.beginChange(w.someIDs(3)...)
	} else if w.rng.IntN(4) == 0 {
		w.endChange(w.conf.Members)
	}
}

// heal ends the faults, and requires progress: first of a proposer that lived through
// them, unless it has been deposed, and then of every member.
func (w *world) heal() {
	w.failRate = 0
	for len(w.proposers) > 1 {
		w.kill(pick(w.rng, w.proposers))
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
}

// converge reports whether p comes to commit a new record in the final configuration.
func (w *world) converge(p *proposer) bool {
	for range 6 {
		for _, id := range nodeIDs {
			w.advanceChange(id)
		}
		w.seedAbsentMembers()
		w.settle()
		w.tick(p)
		w.settle()
	}
	before := p.Commit()
	w.commitRecord(p)
	return w.change == nil && p.Err() == nil && p.Commit() > before && p.Commit() == p.End()
}

func (w *world) seedAbsentMembers() {
	for _, id := range nodeIDs {
		if w.nodes[id] == nil && consensus.IsMember(w.conf, id) {
			w.install(id, w.nodes[1].disk.snapshot())
		}
	}
}

// commitRecord writes to the end of a record, and lets all that follows happen.
func (w *world) commitRecord(p *proposer) {
	w.write(p, 255)
	w.settle()
	w.idle(p)
	w.idle(p)
	w.settle()
}
