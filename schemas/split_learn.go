package schemas

import (
	"math/bits"
	"time"
)

// MaxRefusal bounds how long one request may have a parent refuse its readers.
const MaxRefusal = 5 * time.Second

// ChildOf returns the partition that takes half of a parent's pages, when count partitions are doubled.
func ChildOf(parent PartitionRef, count PartitionCount) PartitionRef {
	return PartitionRef{Tenant: parent.Tenant, Index: parent.Index + PartitionIndex(count)}
}

// Parent returns the partition from which a split makes this one. Partition 0 is its own.
func (i PartitionIndex) Parent() PartitionIndex { return i &^ (1 << bits.Len32(uint32(i)) >> 1) }

// DescendsFrom reports whether one split or more lead from another partition to this one.
func (i PartitionIndex) DescendsFrom(other PartitionIndex) bool {
	return i > other && (i.Parent() == other || i.Parent().DescendsFrom(other))
}

// ChildStep is a request about the child that learns beside one replica of a parent.
type ChildStep struct {
	// Parent is the replica's Location, with Splitting set and the count not yet doubled.
	// The pageserver takes it first, as from SetLocation, so its ballot and revision fence the step.
	Parent Location `json:"parent"`
	// Refusal is how long the parent refuses readers at most. Only that step reads it.
	Refusal time.Duration `json:"refusal,omitempty"`
}

// ChildProgress is how far such a child has come.
type ChildProgress struct {
	// CaughtUp says that it shares the files of the parent's commit and, beside the attached
	// replica, has ingested all the WAL that the parent had when it was asked.
	CaughtUp bool  `json:"caught_up"`
	Base     TxnID `json:"base_txn"` // The parent's commit that it has learnt.
	// SharedBytes is the size of the layer files that it has without a copy or a download.
	SharedBytes int64 `json:"shared_bytes"`
}
