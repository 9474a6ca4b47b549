package schemas

// Where Varve's workflows run.
const (
	Namespace = "varve"
	TaskQueue = "varve"
)

// WorkflowName is a workflow's type in Temporal.
type WorkflowName string

// The workflows. Wherever an input names a tenant or a branch, an id will do.
const (
	WorkflowCreateTenant WorkflowName = "CreateTenant"
	WorkflowDeleteTenant WorkflowName = "DeleteTenant"
	WorkflowCreateBranch WorkflowName = "CreateBranch"
	WorkflowDeleteBranch WorkflowName = "DeleteBranch"
	WorkflowRelocate     WorkflowName = "Relocate"
)

// CreateTenantInput is the input of CreateTenant.
type CreateTenantInput struct {
	Name        string         `json:"name"`
	Partitions  PartitionCount `json:"partitions,omitempty" doc:"1 if left out"`
	Secondaries *int           `json:"secondaries,omitempty" doc:"For each partition; 1 if left out"`
	PGVersion   PGVersion      `json:"pg_version,omitempty" doc:"15 if left out"`
}

// DeleteTenantInput is the input of DeleteTenant.
type DeleteTenantInput struct {
	Tenant string `json:"tenant"`
}

// CreateBranchInput is the input of CreateBranch.
type CreateBranchInput struct {
	Tenant string `json:"tenant"`
	Name   string `json:"name"`
	From   string `json:"from,omitempty" doc:"The parent; main if left out"`
	At     string `json:"at,omitempty" doc:"An LSN, a time with its zone, or an age such as 10m; the parent's head if left out"`
	TTL    string `json:"ttl,omitempty" doc:"How long until it is deleted, such as 2h; it stays if left out"`

	Safekeepers []NodeID `json:"safekeepers,omitempty" doc:"If left out, the scheduler chooses"`
}

// DeleteBranchInput is the input of DeleteBranch.
type DeleteBranchInput struct {
	Tenant string `json:"tenant"`
	Branch string `json:"branch"`
}

// RelocateInput is the input of Relocate.
type RelocateInput struct {
	Tenant    string         `json:"tenant"`
	Partition PartitionIndex `json:"partition,omitempty"`
	To        NodeID         `json:"to"`

	// A drain, a fill and a rebalance set these. The move is refused once Job has ended, or
	// if the partition is no longer on From.
	Job  JobID  `json:"job,omitempty" hidden:"true"`
	From NodeID `json:"from,omitempty" hidden:"true"`
}
