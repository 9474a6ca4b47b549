package schemas

// The workflows that take partitions from a pageserver.
const (
	// WorkflowFailover attaches them elsewhere, with no help from the pageserver.
	WorkflowFailover WorkflowName = "Failover"
	// WorkflowEvacuate empties a pageserver that is being decommissioned.
	WorkflowEvacuate WorkflowName = "Evacuate"
)

// FailoverInput is the input of Failover.
type FailoverInput struct {
	Node      NodeID `json:"node"`
	Force     bool   `json:"force,omitempty" doc:"Go on even if the node answers its heartbeats"`
	Automatic bool   `json:"automatic,omitempty" doc:"Set by the controller: go on only while it holds the node to be lost"`
}

// EvacuateInput is the input of Evacuate.
type EvacuateInput struct {
	Node  NodeID `json:"node"`
	Force bool   `json:"force,omitempty" doc:"Fail over even if the node answers, for it cannot commit"`
}

// AttachNotice is the body of /notify-attach: where each of a tenant's partitions is read.
type AttachNotice struct {
	Tenant TenantID        `json:"tenant_id"`
	Name   string          `json:"name"`
	Shards []AttachedShard `json:"shards"`
}

// AttachedShard is one partition's entry in an AttachNotice. The highest ballot wins.
type AttachedShard struct {
	Index   PartitionIndex `json:"shard_number"`
	Node    NodeID         `json:"node_id"`
	Ballot  Ballot         `json:"ballot"`
	Address string         `json:"address"` // The host:port of GetPage.
	API     string         `json:"api"`
}
