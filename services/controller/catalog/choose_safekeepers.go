package catalog

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// membersPerTimeline is how many safekeepers hold a new timeline.
const membersPerTimeline = 3

// fleet is every safekeeper, by id.
type fleet []schemas.Safekeeper

// fleetLock is held shared while safekeepers are given timelines, and alone while one is
// taken out of service. So none is given a timeline after it was found to have none.
const fleetLock = `hashtextextended('safekeepers', 1)`

func shareFleet(ctx context.Context, tx pgx.Tx) (fleet, error) {
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock_shared(`+fleetLock+`)`); err != nil {
		return nil, err
	}
	return describeSafekeepers(ctx, tx)
}

func lockFleet(ctx context.Context, tx pgx.Tx) (fleet, error) {
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(`+fleetLock+`)`); err != nil {
		return nil, err
	}
	return describeSafekeepers(ctx, tx)
}

func (f fleet) find(id schemas.NodeID) (*schemas.Safekeeper, error) {
	ids := make([]schemas.NodeID, len(f))
	for i := range f {
		if ids[i] = f[i].ID; ids[i] == id {
			return &f[i], nil
		}
	}
	return nil, schemas.Errorf(schemas.CodeNotFound, "there is no safekeeper %d (safekeepers: %s): see `varve safekeeper list`", id, enumerate(ids))
}

// inService refuses a node that will never hold another timeline.
func inService(node schemas.Safekeeper) error {
	switch {
	case node.Status == schemas.SafekeeperDecommissioned:
		return schemas.Errorf(schemas.CodeConflict, "safekeeper %d is decommissioned: choose another from `varve safekeeper list`", node.ID)
	case node.Policy != schemas.PolicyActive:
		return schemas.Errorf(schemas.CodeConflict, "safekeeper %d is being decommissioned: choose another from `varve safekeeper list`", node.ID)
	case node.DiskLost:
		return errDiskLost(node.ID)
	}
	return nil
}

func errDiskLost(id schemas.NodeID) error {
	return schemas.Errorf(schemas.CodeConflict, "safekeeper %d has lost its disk: replace it with `varve safekeeper decommission %[1]d`", id)
}

// canJoin refuses a node that cannot be given a timeline now.
func canJoin(node schemas.Safekeeper) error {
	switch err := inService(node); {
	case err != nil:
		return err
	case node.Status == schemas.SafekeeperOffline:
		return schemas.Errorf(schemas.CodeConflict, "safekeeper %d has been set offline: choose another, or run `varve safekeeper status %[1]d active`", node.ID)
	case node.Availability != schemas.Active:
		return schemas.Errorf(schemas.CodeConflict, "safekeeper %d is offline: start it, or choose another from `varve safekeeper list`", node.ID)
	}
	return nil
}

// admit refuses a set unless each of its nodes is known, and passes the rule.
func (f fleet) admit(set []schemas.NodeID, rule func(schemas.Safekeeper) error) error {
	if err := schemas.CheckSafekeeperSet(set); err != nil {
		return err
	}
	for _, id := range set {
		node, err := f.find(id)
		if err != nil {
			return err
		}
		if err := rule(*node); err != nil {
			return err
		}
	}
	return nil
}

// quorate refuses a set that has no active majority.
func (f fleet) quorate(set []schemas.NodeID, which string) error {
	offline := slices.DeleteFunc(slices.Clone(set), func(id schemas.NodeID) bool {
		node, err := f.find(id)
		return err == nil && node.Availability == schemas.Active
	})
	if len(set)-len(offline) > len(set)/2 {
		return nil
	}
	return schemas.Errorf(schemas.CodeConflict, "the %s safekeepers (%s) have no majority, with only %d active (offline: %s): start those, or see `varve safekeeper list`",
		which, enumerate(set), len(set)-len(offline), enumerate(offline))
}

// admitChange refuses a change that could not finish. A member that stays may be offline:
// otherwise two failed members of five could not be replaced one after the other.
func (f fleet) admitChange(present, desired []schemas.NodeID) error {
	err := f.admit(desired, func(node schemas.Safekeeper) error {
		if slices.Contains(present, node.ID) {
			return nil
		}
		return canJoin(node)
	})
	return cmp.Or(err, f.quorate(desired, "new"), f.quorate(present, "present"))
}

// addBest extends a set by the node that suits it best: an active one, in the zone where
// the set has the fewest, with the least load. It counts the timeline towards that load.
func (f fleet) addBest(set []schemas.NodeID, eligible func(schemas.Safekeeper) bool) (extended []schemas.NodeID, found bool) {
	inZone := map[string]int{}
	var candidates []*schemas.Safekeeper
	for i, node := range f {
		if slices.Contains(set, node.ID) {
			inZone[node.Zone]++
		} else if eligible(node) {
			candidates = append(candidates, &f[i])
		}
	}
	if len(candidates) == 0 {
		return set, false
	}
	rank := map[schemas.Availability]int{schemas.Offline: 1}
	best := slices.MinFunc(candidates, func(a, b *schemas.Safekeeper) int {
		return cmp.Or(rank[a.Availability]-rank[b.Availability], inZone[a.Zone]-inZone[b.Zone], a.Timelines-b.Timelines)
	})
	best.Timelines++
	return sortedSet(append(slices.Clone(set), best.ID)), true
}

func sortedSet(set []schemas.NodeID) []schemas.NodeID { return slices.Sorted(slices.Values(set)) }

// replace returns a set in which to, or else the scheduler's choice, has the place of from.
func (f fleet) replace(set []schemas.NodeID, from, to schemas.NodeID) ([]schemas.NodeID, error) {
	rest := slices.DeleteFunc(slices.Clone(set), func(id schemas.NodeID) bool { return id == from })
	if to != 0 {
		return sortedSet(append(rest, to)), nil
	}
	desired, found := f.addBest(rest, func(node schemas.Safekeeper) bool { return node.ID != from && canJoin(node) == nil })
	if !found {
		return nil, schemas.Errorf(schemas.CodeConflict,
			"no active safekeeper is left to take the place of %d among %s: start another; `varve safekeeper list` shows them", from, enumerate(set))
	}
	return desired, nil
}

// chooseSafekeepers returns a new timeline's members: those wanted, or else the scheduler's.
// It takes an offline one if it must, as long as a majority is active.
func chooseSafekeepers(ctx context.Context, tx pgx.Tx, wanted ...schemas.NodeID) (set []schemas.NodeID, err error) {
	f, err := shareFleet(ctx, tx)
	if err != nil {
		return nil, err
	}
	if len(wanted) > 0 {
		return sortedSet(wanted), cmp.Or(f.admit(wanted, inService), f.quorate(wanted, "new branch's"))
	}
	for range membersPerTimeline {
		set, _ = f.addBest(set, func(node schemas.Safekeeper) bool { return inService(node) == nil })
	}
	if len(set) < membersPerTimeline {
		return nil, schemas.Errorf(schemas.CodeConflict,
			"a branch needs %d safekeepers, but there are %d in service: start more; `varve status` shows them", membersPerTimeline, len(set))
	}
	return set, f.quorate(set, "new branch's")
}

// ProposeSafekeepers returns the configuration that a new timeline would be given now.
func (c *Catalog) ProposeSafekeepers(ctx context.Context, wanted []schemas.NodeID) (conf schemas.Configuration, err error) {
	conf.Generation = 1
	err = c.transact(ctx, func(tx pgx.Tx) (err error) {
		conf.Members, err = chooseSafekeepers(ctx, tx, wanted...)
		return err
	})
	return conf, err
}
