package schemas

// CreateBranchRequest is a CreateBranchInput, less the tenant that its route names.
type CreateBranchRequest struct {
	Name string `json:"name"`
	From string `json:"from,omitempty" doc:"The parent; main if left out"`
	At   string `json:"at,omitempty" doc:"An LSN, a time with its zone, or an age such as 10m; the parent's head if left out"`
	TTL  string `json:"ttl,omitempty" doc:"How long until it is deleted, such as 2h; it stays if left out"`

	Safekeepers []NodeID `json:"safekeepers,omitempty" doc:"If left out, the scheduler chooses"`
}

// RelocateRequest is a RelocateInput, less the tenant that its route names.
type RelocateRequest struct {
	Partition PartitionIndex `json:"partition,omitempty"`
	To        NodeID         `json:"to" doc:"A pageserver"`
}
