package consensus

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// This file holds the decisions of a membership change. A driver, which may crash and
// may have rivals, takes these steps:
//
//  1. Store Joint in the catalog, by compare-and-swap on the generation.
//  2. Deliver it to the old set, until the Tally has a SyncPoint.
//  3. Have the new set pull the log, and raise its term to the SyncPoint's.
//  4. Deliver it to the new set, until the Tally is Ready.
//  5. Store Final, by compare-and-swap. Until then Abort may be stored instead.
//  6. Deliver that until the Tally is Delivered, and remove the log from the Excluded.

// IsJoint reports whether a change is under way in conf.
func IsJoint(conf schemas.Configuration) bool { return len(conf.NewMembers) > 0 }

// Joint returns the configuration that moves a timeline from present to desired. That is
// present itself if the change is under way, or if there is nothing to change.
func Joint(present schemas.Configuration, desired []schemas.NodeID) (schemas.Configuration, error) {
	joint := schemas.Configuration{Generation: present.Generation + 1, Members: present.Members, NewMembers: slices.Clone(desired)}
	switch {
	case len(desired) == 0 || CheckConfiguration(joint) != nil:
		return present, schemas.Errorf(schemas.CodeInvalid, "%v cannot be a timeline's safekeepers: name at least one, and each once", desired)
	case sameSet(destination(present), desired):
		return present, nil
	case IsJoint(present):
		return present, schemas.Errorf(schemas.CodeConflict,
			"the timeline is moving from safekeepers %v to %v: let that change finish, or abort it", present.Members, present.NewMembers)
	}
	return joint, nil
}

// Final returns the configuration that completes joint. Store it only once a Tally is Ready.
func Final(joint schemas.Configuration) schemas.Configuration {
	return schemas.Configuration{Generation: joint.Generation + 1, Members: destination(joint)}
}

// Abort returns the configuration that undoes joint. It needs no waiting, since a
// majority of the old set has all that was committed under joint.
func Abort(joint schemas.Configuration) schemas.Configuration {
	return schemas.Configuration{Generation: joint.Generation + 1, Members: joint.Members}
}

// Excluded returns the members of joint that next, its Final or its Abort, leaves out.
func Excluded(joint, next schemas.Configuration) []schemas.NodeID {
	return slices.DeleteFunc(Everyone(joint), func(id schemas.NodeID) bool { return IsMember(next, id) })
}

// Everyone returns the members of both of conf's sets, ascending.
func Everyone(conf schemas.Configuration) []schemas.NodeID {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(conf.Members, conf.NewMembers))))
}

// destination returns the set that is left once conf's change, if any, is complete.
func destination(conf schemas.Configuration) []schemas.NodeID {
	if IsJoint(conf) {
		return conf.NewMembers
	}
	return conf.Members
}

func sameSet(a, b []schemas.NodeID) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

// Report is an acceptor's answer to a driver.
type Report struct {
	Generation schemas.Generation
	Term       schemas.Term
	Position   Position
}

// Report says where the acceptor stands.
func (a *Acceptor) Report() Report {
	return Report{Generation: a.state.Conf.Generation, Term: a.state.Term, Position: a.Position()}
}

// SyncPoint is what a majority of the new set must reach before it may decide alone.
type SyncPoint struct {
	// Position covers all that the old set has committed, or ever will, without the new one.
	Position Position `json:"position"`
	// Term is at or above every term that the old set has awarded without the new one.
	Term schemas.Term `json:"term"`
}

// Tally collects the reports of the acceptors to which one configuration was delivered.
type Tally struct {
	conf    schemas.Configuration
	reports map[schemas.NodeID]Report
}

// NewTally returns an empty Tally for conf.
func NewTally(conf schemas.Configuration) *Tally {
	return &Tally{conf: conf, reports: map[schemas.NodeID]Report{}}
}

// Add counts a report, in place of the node's last. It answers CodeStale if a rival driver
// has gone further. A node at a lower generation promises nothing, and is not counted.
func (t *Tally) Add(id schemas.NodeID, report Report) error {
	if report.Generation > t.conf.Generation {
		return schemas.Errorf(schemas.CodeStale,
			"safekeeper %d is at generation %d, so another change has overtaken generation %d: read the configuration again", id, report.Generation, t.conf.Generation)
	}
	if report.Generation == t.conf.Generation {
		t.reports[id] = report
	}
	return nil
}

// SyncPoint is known once a majority of the old set has reported. That of any majority will do.
func (t *Tally) SyncPoint() (point SyncPoint, known bool) {
	for _, id := range t.conf.Members {
		report := t.reports[id]
		point.Term = max(point.Term, report.Term)
		if point.Position.Before(report.Position) {
			point.Position = report.Position
		}
	}
	return point, t.majority(t.conf.Members, func(Report) bool { return true })
}

// Ready reports whether a majority of the new set has reached point.
func (t *Tally) Ready(point SyncPoint) bool { return t.majority(destination(t.conf), point.ReachedBy) }

// Delivered reports whether a majority of the new set, or of the only one, has the configuration.
func (t *Tally) Delivered() bool { return t.Ready(SyncPoint{}) }

// ReachedBy reports whether an acceptor has both the log and the term.
func (p SyncPoint) ReachedBy(report Report) bool {
	return report.Term >= p.Term && !report.Position.Before(p.Position)
}

func (t *Tally) majority(set []schemas.NodeID, yes func(Report) bool) bool {
	return hasQuorum(schemas.Configuration{Members: set}, func(id schemas.NodeID) bool {
		report, reported := t.reports[id]
		return reported && yes(report)
	})
}
