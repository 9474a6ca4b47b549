package schemas

import "fmt"

// PageSize is the size of a PostgreSQL page in bytes.
const PageSize = 8192

type (
	// OID is a PostgreSQL object id.
	OID uint32
	// BlockNumber counts the pages of a relation's fork, from 0.
	BlockNumber uint32
	// Fork is one of the files of a relation.
	Fork uint8
	// PartitionHash places a page among a tenant's partitions.
	PartitionHash uint32
	// PartitionCount is how many partitions a tenant has: a power of two.
	PartitionCount uint32
)

// The forks, numbered as in PostgreSQL.
const (
	ForkMain Fork = iota
	ForkFreeSpace
	ForkVisibility
	ForkInit
)

// RelTag names one fork of a relation.
type RelTag struct {
	Tablespace OID  `json:"tablespace"`
	Database   OID  `json:"database"`
	Relation   OID  `json:"relation"`
	Fork       Fork `json:"fork"`
}

func (r RelTag) String() string {
	return fmt.Sprintf("%d/%d/%d fork %d", r.Tablespace, r.Database, r.Relation, r.Fork)
}

// StripeBlocks is how many neighbouring pages of a relation share a hash: 16 MiB.
const StripeBlocks = 2048

// HashPage returns a page's hash. The database is left out, so that copying a
// database stays within a partition. Stored data depends on this function.
func HashPage(rel RelTag, block BlockNumber) PartitionHash {
	// The finaliser of SplitMix64.
	h := uint64(rel.Relation)<<32 | uint64(block/StripeBlocks)
	h = (h ^ h>>30) * 0xBF58476D1CE4E5B9
	h = (h ^ h>>27) * 0x94D049BB133111EB
	return PartitionHash((h ^ h>>31) & 0xFFFFFFFF)
}

// Partition returns the partition that owns the hash, among count of them.
func (h PartitionHash) Partition(count PartitionCount) PartitionIndex {
	return PartitionIndex(uint32(h) & uint32(count-1))
}
