package partition

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// refusingVersion is the partition_version of a partition that answers no request.
const refusingVersion = -1

// Share returns the part of the tenant's pages that the partition keeps.
func (a *Attachment) Share() kv.Share { return a.config.Scope.Share() }

// Version returns the partition_version: the mask that a request's hash is checked with.
func (a *Attachment) Version() int {
	if a.refusing.Load() {
		return refusingVersion
	}
	return int(a.Share().Count) - 1
}

// Refuse turns requests for pages away until Serve.
func (a *Attachment) Refuse() { a.refusing.Store(true) }

// Serve ends a refusal. A higher count gives up the other partitions' keys for good: ingest
// passes over them from now on, and compaction drops them.
func (a *Attachment) Serve(count schemas.PartitionCount) {
	a.config.Scope.Narrow(count)
	a.refusing.Store(false)
}

// Admit checks a request's hash against the partition_version.
func (a *Attachment) Admit(hash schemas.PartitionHash) error {
	ref := a.location.Partition
	switch version := a.Version(); {
	case version == refusingVersion:
		return protocol.Refuse(protocol.ObjectNotFound, 0, "partition %s is being split", ref)
	case schemas.PartitionIndex(hash)&schemas.PartitionIndex(version) != ref.Index:
		count := schemas.PartitionCount(version + 1)
		return protocol.Refuse(protocol.ParentPartitionMisused, count, "hash %#x belongs to partition %d of %d, not to %s", hash, hash.Partition(count), count, ref)
	}
	return nil
}

func (a *Attachment) allTimelines() (all []*timeline.Timeline) {
	for _, l := range a.lines() {
		all = append(all, l.Timeline)
	}
	return all
}
