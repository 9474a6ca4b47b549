package consensus_test

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

const stepsPerSeed = 2000

// mix is a choice of actions, each as often as its weight says.
type mix []func()

func (m *mix) add(weight int, action func()) {
	for range weight {
		*m = append(*m, action)
	}
}

func (w *world) anyID() schemas.NodeID  { return pick(w.rng, nodeIDs) }
func (w *world) anyProposer() *proposer { return pick(w.rng, w.proposers) }

// work is what goes on when nothing fails.
func (w *world) work(slow *schemas.NodeID) (m mix) {
	m.add(600, func() { w.deliverAny(*slow) })
	m.add(50, func() { w.write(w.anyProposer(), 1+w.rng.IntN(60)) })
	m.add(80, func() { w.steer(w.anyProposer(), w.anyID()) })
	pace := pick(w.rng, []int{8, 24, 60})
	m.add(pace, func() { w.withDriver(w.callAny) })
	m.add(3*pace, func() { w.withErrand(func(event func()) { event() }) })
	return m
}

// storm runs a mix of work and faults. Each seed has its own mix, since the rare bugs
// need much of one fault and little of the others.
func (w *world) storm() {
	w.failRate = pick(w.rng, []float64{0, 0.002, 0.02})
	w.limits.HistoryTerms = 1 + w.rng.IntN(4)
	some := func(most int) int { return pick(w.rng, []int{0, 1, most / 2, most}) }
	var slow schemas.NodeID
	var held []func()

	m := w.work(&slow)
	m.add(8, func() { w.tick(w.anyProposer()) })
	m.add(8, func() { w.idle(w.anyProposer()) })
	m.add(4, func() { w.askHead(w.anyProposer()) })
	m.add(some(6), func() { slow = w.anyID() })
	m.add(some(16), func() { w.disconnect(w.anyProposer(), w.anyID()) })
	m.add(some(8), func() { w.partition(w.anyProposer()) })
	m.add(some(8), func() { w.crashIfPresent(w.anyID()) })
	m.add(some(8), w.loseInFlight)
	m.add(pick(w.rng, []int{0, 1, 2, 4, 7}), w.spawnRival)

	m.add(2+some(8), w.spawnDriver)
	m.add(some(2), func() { w.withDriver(func(d *driver) { d.enter(finished) }) })
	m.add(some(2), func() { w.withDriver(w.abort) })
	m.add(1, func() { w.withDriver(w.refence) })
	m.add(some(8), func() { w.withErrand(func(event func()) { held = append(held, event) }) })
	m.add(2, func() { w.errands, held = append(w.errands, held[:len(held)/2]...), held[len(held)/2:] })
	m.add(some(4), func() { w.scrub(w.anyID()) })
	m.add(some(16), func() { w.prune(w.anyID()) })
	m.add(2+some(12), func() { w.repair(w.anyID()) })

	w.spawn(nodeIDs...)
	for range stepsPerSeed {
		pick(w.rng, m)()
	}
	w.errands = append(w.errands, held...)
}

// changeCalmly requires commits after each of some changes, with no Tick.
func (w *world) changeCalmly() {
	p, m := w.elect(nodeIDs...), w.work(new(schemas.NodeID))
	for range 3 {
		for d, steps := w.drive(w.someSet()...), 0; d.stage != finished; steps++ {
			w.require(steps < 100_000, "the change to %v is stuck at stage %d", d.desired, d.stage)
			if pick(w.rng, m)(); steps%5000 == 4999 {
				w.refence(d)
			}
		}
		w.repairAll()
		w.settle()
		w.requireCommits(p)
	}
}

func (w *world) withDriver(use func(*driver)) {
	w.drivers = slices.DeleteFunc(w.drivers, func(d *driver) bool { return d.stage == finished })
	if len(w.drivers) > 0 {
		use(pick(w.rng, w.drivers))
	}
}

func (w *world) withErrand(use func(func())) {
	if len(w.errands) > 0 {
		use(w.takeErrand(w.rng.IntN(len(w.errands))))
	}
}

func (w *world) callAny(d *driver) { w.call(d, pick(w.rng, d.audience())) }

func (w *world) spawnDriver() {
	if len(w.drivers) == 0 || len(w.drivers) < 3 && w.rng.IntN(3) == 0 {
		w.drive(w.someSet()...)
	}
}

// someSet swaps one member, replaces the set whole, or has any size and members.
func (w *world) someSet() []schemas.NodeID {
	others := slices.DeleteFunc(w.someIDs(len(nodeIDs)), func(id schemas.NodeID) bool { return slices.Contains(w.conf.Members, id) })
	switch w.rng.IntN(4) {
	case 0:
		return w.someIDs(1 + w.rng.IntN(5))
	case 1:
		return others[:min(3, len(others))]
	case 2:
		return w.someIDs(3)
	}
	set := slices.Clone(w.conf.Members)
	set[w.rng.IntN(len(set))] = others[0]
	return set
}

// steer connects p to a node in its reach, or hangs up on one that it knows to be no member.
func (w *world) steer(p *proposer, id schemas.NodeID) {
	if !consensus.IsMember(p.Configuration(), id) && !p.MayLag(w.conf.Generation) {
		w.disconnect(p, id)
	} else if slices.Contains(p.reach, id) {
		w.connect(p, id)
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
	p.reach = w.someIDs(2 + w.rng.IntN(5))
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
	w.spawn(w.someIDs(3 + w.rng.IntN(4))...)
}
