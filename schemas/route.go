package schemas

import "slices"

const (
	// MaxPartitions is the most that a tenant can have.
	MaxPartitions PartitionCount = 256
	// Unregistered is the ballot of a split's child while its parent still serves its pages.
	Unregistered Ballot = -1
)

// Check refuses a count that no tenant can have.
func (c PartitionCount) Check() error {
	if c == 0 || c > MaxPartitions || c&(c-1) != 0 {
		return Errorf(CodeInvalid, "a tenant cannot have %d partitions: give a power of two from 1 to %d", c, MaxPartitions)
	}
	return nil
}

// Serving returns the entries of the partitions that are registered.
func (r TenantRoute) Serving() []PartitionRoute {
	return slices.DeleteFunc(slices.Clone(r.Partitions), func(p PartitionRoute) bool { return p.Ballot == Unregistered })
}

// Owner returns the partition to ask for a hash. A child that is not registered falls
// back to its parent.
func (r TenantRoute) Owner(hash PartitionHash) (PartitionRoute, bool) {
	for count := PartitionCount(len(r.Partitions)); count > 0; count /= 2 {
		if p := r.Partitions[hash.Partition(count)]; p.Ballot != Unregistered {
			return p, true
		}
	}
	return PartitionRoute{}, false
}

// Merge returns r with each entry of news whose ballot is no lower: at an equal one, the
// node may have come back at another address. news may list only some partitions.
//
// The result is only as long as its registered partitions need. A split can be cancelled
// only while it has none, so routes may come in any order, before or after a cancel.
func (r TenantRoute) Merge(news TenantRoute) TenantRoute {
	newest := map[PartitionIndex]PartitionRoute{}
	for _, p := range slices.Concat(r.Serving(), news.Serving()) {
		if PartitionCount(p.Index) < MaxPartitions && p.Ballot >= newest[p.Index].Ballot {
			newest[p.Index] = p
		}
	}
	merged := TenantRoute{Tenant: r.Tenant}
	for index, p := range newest {
		// A recovery gives all the partitions that it keeps a new epoch, and may undo a split.
		if p.Ballot>>epochShift < newest[0].Ballot>>epochShift {
			continue
		}
		for n := len(merged.Partitions); n <= int(index) || n&(n-1) != 0; n++ {
			merged.Partitions = append(merged.Partitions, PartitionRoute{Index: PartitionIndex(n), Ballot: Unregistered})
		}
		merged.Partitions[index] = p
	}
	return merged
}
