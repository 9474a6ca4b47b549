package consensus_test

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// stage is the step that a driver has come to. Those that the catalog takes come between them.
type stage int

const (
	prefetching stage = iota
	fencing
	seeding
	raising
	syncing
	announcing
	finished
)

// driver moves the timeline to another set, as the workflow does. Package consensus makes
// its decisions. Its calls and their replies can each be late or lost, and outlive it.
type driver struct {
	stage   stage
	desired []schemas.NodeID
	conf    schemas.Configuration // The last that it read or stored.
	left    []schemas.NodeID      // Whom conf has excluded.
	point   consensus.SyncPoint
	tally   *consensus.Tally // Of this stage. A reply for an earlier one finds it replaced.
	done    []schemas.NodeID // Who has answered in this stage.
}

// drive starts a driver. Without a desired set, it finishes what is pending.
func (w *world) drive(desired ...schemas.NodeID) *driver {
	d := &driver{desired: desired, conf: w.conf}
	switch {
	case consensus.IsJoint(d.conf):
		d.enter(fencing)
	case desired == nil:
		d.enter(announcing)
	default:
		d.enter(prefetching)
	}
	w.drivers = append(w.drivers, d)
	return d
}

func (d *driver) enter(s stage) { d.stage, d.tally, d.done = s, consensus.NewTally(d.conf), nil }

// audience returns whom the present stage calls.
func (d *driver) audience() []schemas.NodeID {
	switch d.stage {
	case prefetching:
		return d.desired
	case fencing, announcing:
		return d.conf.Members
	case finished:
		return nil
	}
	return d.conf.NewMembers
}

// store is the catalog's compare-and-swap. A driver that loses it gives up.
func (w *world) store(d *driver, next schemas.Configuration) {
	if w.conf.Generation != d.conf.Generation {
		d.enter(finished)
		return
	}
	d.left = consensus.Excluded(d.conf, next)
	if d.conf, w.conf = next, next; consensus.IsJoint(next) {
		d.enter(fencing)
		return
	}
	d.enter(announcing)
	w.auditPromises()
}

func (w *world) abort(d *driver) {
	if consensus.IsJoint(d.conf) && d.stage != finished {
		w.counts.aborts++
		w.store(d, consensus.Abort(d.conf))
	}
}

// call sends the present stage's request to one node.
func (w *world) call(d *driver, id schemas.NodeID) {
	stage, conf, point, tally := d.stage, d.conf, d.point, d.tally
	reply := func(n *node) {
		report := n.Report()
		w.later(func() {
			if d.tally == tally {
				w.hear(d, id, report)
			}
		})
	}
	w.later(func() {
		switch n := w.reachable(id); {
		case stage == prefetching && !consensus.IsMember(conf, id), n == nil && (stage == seeding || stage == syncing):
			w.pull(id, conf, reply)
		case n == nil:
		case stage == prefetching || stage == seeding:
			reply(n)
		case stage == raising:
			if w.survived(n, n.RaiseTerm(point.Term)) {
				reply(n)
			}
		case !w.survived(n, n.Reconfigure(conf)):
		case stage == syncing && n.Position().Before(point.Position) && w.rng.IntN(2) == 0:
			w.pull(id, conf, reply)
		case stage != syncing || w.rng.IntN(2) == 0 || w.survived(n, n.RaiseTerm(point.Term)):
			reply(n)
		}
	})
}

func (w *world) hear(d *driver, id schemas.NodeID, report consensus.Report) {
	if err := d.tally.Add(id, report); err != nil {
		d.enter(finished)
		return
	}
	if !slices.Contains(d.done, id) {
		d.done = append(d.done, id)
	}
	majority := len(d.done) > len(d.audience())/2
	switch point, known := d.tally.SyncPoint(); {
	case d.stage == prefetching && majority:
		w.begin(d)
	case d.stage == fencing && known:
		d.point = point
		d.enter(seeding)
	case (d.stage == seeding || d.stage == raising) && majority:
		d.enter(d.stage + 1)
	case d.stage == syncing && d.tally.Ready(d.point):
		w.counts.changes++
		w.store(d, consensus.Final(d.conf))
	case d.stage == announcing && d.tally.Delivered():
		d.enter(finished)
		for _, id := range d.left {
			w.later(func() { w.exclude(id, d.conf) })
		}
	}
}

func (w *world) begin(d *driver) {
	joint, err := consensus.Joint(d.conf, d.desired)
	w.require(err == nil, "%v", err)
	if joint.Generation == d.conf.Generation {
		d.enter(announcing)
		return
	}
	w.store(d, joint)
}

// refence is what a driver does when the new set does not reach its sync point.
func (w *world) refence(d *driver) {
	if d.stage == syncing {
		d.enter(fencing)
	}
}

// later queues what is on its way to or from a driver.
func (w *world) later(event func()) { w.errands = append(w.errands, event) }

func (w *world) takeErrand(i int) func() {
	event := w.errands[i]
	w.errands = slices.Delete(w.errands, i, i+1)
	return event
}

func (w *world) runErrands() {
	for len(w.errands) > 0 {
		w.takeErrand(0)()
	}
}

// advance has d call some nodes until it has come to a stage, while no proposer's message moves.
func (w *world) advance(d *driver, until stage, reach ...schemas.NodeID) {
	for round := 1; d.stage < until; round++ {
		w.require(round < 200, "the change to %v is stuck at stage %d of %+v", d.desired, d.stage, d.conf)
		for _, id := range d.audience() {
			if slices.Contains(reach, id) {
				w.call(d, id)
			}
		}
		if w.runErrands(); round%16 == 0 {
			w.refence(d)
		}
	}
}

func (w *world) changeMembers(to ...schemas.NodeID) { w.advance(w.drive(to...), finished, nodeIDs...) }

// raiseGeneration makes a change to the same set, as an abort amounts to.
func (w *world) raiseGeneration() {
	d := w.drive(nodeIDs...)
	w.begin(d)
	w.abort(d)
	w.advance(d, finished, nodeIDs...)
}
