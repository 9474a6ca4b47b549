package schemas

import "time"

// WorkflowResetBranch puts a branch back, and keeps its old head as another branch.
const WorkflowResetBranch WorkflowName = "ResetBranch"

// ResetBranchRequest is a ResetBranchInput, less the branch that its route names.
type ResetBranchRequest struct {
	From   string `json:"from,omitempty" doc:"Whose history to take; its own if at is given, and otherwise that of the branch it was made from"`
	At     string `json:"at,omitempty" doc:"An LSN, a time with its zone, or an age such as 10m; the head if left out"`
	KeepAs string `json:"keep_as,omitempty" doc:"A name for the old head; NAME-old-N if left out"`
}

// ResetBranchInput is the input of ResetBranch. ResetBranchRequest describes its fields.
type ResetBranchInput struct {
	Tenant string `json:"tenant"`
	Branch string `json:"branch"`
	From   string `json:"from,omitempty"`
	At     string `json:"at,omitempty"`
	KeepAs string `json:"keep_as,omitempty"`
}

// Usage is what the pageservers know of a branch or a tenant. Every field is left out
// if they do not answer.
type Usage struct {
	LogicalSize *int64    `json:"logical_size,omitempty" doc:"Bytes of tables and indexes at the head; for a tenant, main's"`
	StoredSize  *int64    `json:"stored_size,omitempty" doc:"Bytes of committed layers; for a branch, only its own"`
	OldestLSN   LSN       `json:"oldest_lsn,omitempty" doc:"From here on any LSN can be branched; for a tenant, main's"`
	OldestTime  time.Time `json:"oldest_time,omitzero" doc:"From here on any time can be branched; for a tenant, main's"`
}

// LayerMap is a branch's own layer files in one partition.
type LayerMap struct {
	Partition PartitionIndex `json:"partition"`
	Start     LSN            `json:"start_lsn"`
	Cutoff    LSN            `json:"cutoff_lsn" doc:"History before it may have been collected"`
	Head      LSN            `json:"last_record_lsn"`
	Layers    []Layer        `json:"layers"`
}

// LayerKind is what a layer file holds.
type LayerKind string

// The kinds.
const (
	LayerL0    LayerKind = "l0"    // Changes to any key, as they were flushed.
	LayerL1    LayerKind = "l1"    // Changes to a range of keys.
	LayerImage LayerKind = "image" // Whole values of a range of keys, at one LSN.
)

// Layer is a layer file's rectangle of keys and LSNs. Both ends are exclusive.
type Layer struct {
	Kind     LayerKind `json:"kind"`
	StartKey string    `json:"start_key" doc:"36 hexadecimal digits"`
	EndKey   string    `json:"end_key"`
	StartLSN LSN       `json:"start_lsn"`
	EndLSN   LSN       `json:"end_lsn"`
	Size     int64     `json:"size"`
}
