package schemas

// WorkflowSplit doubles a tenant's partitions while it serves.
const WorkflowSplit WorkflowName = "Split"

// SplitInput is the input of Split.
type SplitInput struct {
	Tenant     string         `json:"tenant"`
	Partitions PartitionCount `json:"partitions"`
	NoSpread   bool           `json:"no_spread,omitempty"`
}

// SplitRequest is a SplitInput, less the tenant that its route names.
type SplitRequest struct {
	Partitions PartitionCount `json:"partitions" doc:"Twice the present count. The present count changes nothing"`
	NoSpread   bool           `json:"no_spread,omitempty" doc:"Leave each child on its parent's pageserver"`
}

// SplitPhase is how far one partition's split has come.
type SplitPhase string

// The phases, in order. Until it is registered, a child that is discarded goes back to the first.
const (
	SplitWaiting    SplitPhase = "waiting"    // For its parent to be healthy, or for its turn.
	SplitLearning   SplitPhase = "learning"   // It exists beside each replica, and catches up.
	SplitCaughtUp   SplitPhase = "caught_up"  // It is ready for the sync point.
	SplitRegistered SplitPhase = "registered" // The catalog has it, for good.
	SplitActive     SplitPhase = "active"     // It and its parent serve, at the new count.
	SplitCancelled  SplitPhase = "cancelled"  // The split was undone.
)

// SplitPartition is one parent and its child.
type SplitPartition struct {
	Parent   PartitionIndex `json:"parent"`
	Child    PartitionIndex `json:"child"`
	Phase    SplitPhase     `json:"phase"`
	Attempts int            `json:"attempts" doc:"How often the child has been created"`
	Note     string         `json:"note,omitempty" doc:"What it waits for, or why it last started again"`
}

// SplitReport is the result of Split.
type SplitReport struct {
	From    PartitionCount `json:"from"`
	To      PartitionCount `json:"to" doc:"Equal to from if there was nothing to do"`
	Moved   int            `json:"moved" doc:"Children that were relocated afterwards"`
	Unmoved int            `json:"unmoved,omitempty" doc:"Children whose relocation failed. They serve where they are"`
	Warning string         `json:"warning,omitempty" doc:"Why the first of those failed"`
}
