package consensus

import (
	"cmp"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// IsMember reports whether id is in either of conf's sets.
func IsMember(conf schemas.Configuration, id schemas.NodeID) bool {
	return slices.Contains(conf.Members, id) || slices.Contains(conf.NewMembers, id)
}

// CheckConfiguration refuses a configuration in which majorities could not be counted.
func CheckConfiguration(conf schemas.Configuration) error {
	distinct := func(set []schemas.NodeID) bool {
		return !slices.Contains(set, 0) && len(slices.Compact(slices.Sorted(slices.Values(set)))) == len(set)
	}
	if conf.Generation == 0 || len(conf.Members) == 0 || !distinct(conf.Members) || !distinct(conf.NewMembers) {
		return schemas.Errorf(schemas.CodeInvalid, "%+v is not a configuration: give a generation from 1, and name each safekeeper once", conf)
	}
	return nil
}

// quorumValue returns the highest value that a majority of each of conf's sets has reached.
func quorumValue[T cmp.Ordered](conf schemas.Configuration, value func(schemas.NodeID) T) T {
	reached := majorityValue(conf.Members, value)
	if len(conf.NewMembers) > 0 {
		reached = min(reached, majorityValue(conf.NewMembers, value))
	}
	return reached
}

func majorityValue[T cmp.Ordered](set []schemas.NodeID, value func(schemas.NodeID) T) (reached T) {
	if len(set) == 0 {
		return reached
	}
	values := make([]T, 0, 8) // On the stack for any usual set.
	for _, id := range set {
		values = append(values, value(id))
	}
	slices.Sort(values)
	return values[(len(values)-1)/2]
}

// hasQuorum reports whether yes holds for a majority of each of conf's sets.
func hasQuorum(conf schemas.Configuration, yes func(schemas.NodeID) bool) bool {
	return quorumValue(conf, func(id schemas.NodeID) int {
		if yes(id) {
			return 1
		}
		return 0
	}) == 1
}
