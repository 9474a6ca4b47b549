package schemas

import "slices"

// The workflows that look after the object store.
const (
	WorkflowVacuum       WorkflowName = "Vacuum"
	WorkflowScrub        WorkflowName = "Scrub"
	WorkflowDecommission WorkflowName = "Decommission"
)

// SignalCredentialsRevoked tells a Decommission that its pageserver can no longer write
// to the object store. It takes no input.
const SignalCredentialsRevoked = "credentials-revoked"

// VacuumInput is the input of Vacuum.
type VacuumInput struct {
	Tenant string `json:"tenant,omitempty" doc:"All tenants if left out"`
	DryRun bool   `json:"dry_run,omitempty" doc:"Only count what would be deleted"`
}

// ScrubInput is the input of Scrub.
type ScrubInput struct {
	Tenant string `json:"tenant,omitempty" doc:"All tenants if left out"`
}

// DecommissionRequest is the body of a request to decommission a pageserver.
type DecommissionRequest struct {
	CredentialsRevoked bool `json:"credentials_revoked,omitempty" doc:"It can no longer write to the object store. This also confirms a decommission that is waiting"`
}

// DecommissionInput is the input of Decommission.
type DecommissionInput struct {
	Node               NodeID `json:"node"`
	CredentialsRevoked bool   `json:"credentials_revoked,omitempty"`
}

// Tally counts objects.
type Tally struct {
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
}

// Add counts other's objects too.
func (t *Tally) Add(other Tally) { t.Objects, t.Bytes = t.Objects+other.Objects, t.Bytes+other.Bytes }

// Finding is an object or a folder of the store, and what is the matter with it.
type Finding struct {
	Key    string `json:"key"`
	Bytes  int64  `json:"bytes,omitempty"`
	Reason string `json:"reason,omitempty"`
}

// With these bounds, a report fits well within one of Temporal's payloads.
const (
	maxListed = 100
	maxReason = 500
)

// Findings counts all findings of one kind, and lists the first.
type Findings struct {
	Count  int64     `json:"count"`
	Bytes  int64     `json:"bytes,omitempty"`
	Listed []Finding `json:"listed,omitempty"`
}

// Note adds a finding, unless its key is listed.
func (f *Findings) Note(found Finding) {
	if slices.ContainsFunc(f.Listed, func(listed Finding) bool { return listed.Key == found.Key }) {
		return
	}
	f.Count, f.Bytes = f.Count+1, f.Bytes+found.Bytes
	if reason := []rune(found.Reason); len(reason) > maxReason {
		found.Reason = string(reason[:maxReason])
	}
	if len(f.Listed) < maxListed {
		f.Listed = append(f.Listed, found)
	}
}

// Add notes other's findings too.
func (f *Findings) Add(other Findings) {
	for _, found := range other.Listed {
		other.Count, other.Bytes = other.Count-1, other.Bytes-found.Bytes
		f.Note(found)
	}
	f.Count, f.Bytes = f.Count+other.Count, f.Bytes+other.Bytes
}

// VacuumReport is the result of Vacuum: what it deleted or, in a dry run, would delete.
type VacuumReport struct {
	DryRun bool `json:"dry_run"`
	Tally
	Txns     int64    `json:"txns"`     // Those that it collected.
	Pending  int64    `json:"pending"`  // Rejected txns that it left, for they are not acknowledged.
	Moving   Findings `json:"moving"`   // Partitions that it left to the next vacuum.
	Problems Findings `json:"problems"` // What it could not read or delete, or refused. They fail the operation.
}

// Add takes in the report of another part of the work.
func (r *VacuumReport) Add(other VacuumReport) {
	r.Tally.Add(other.Tally)
	r.Txns, r.Pending = r.Txns+other.Txns, r.Pending+other.Pending
	r.Moving.Add(other.Moving)
	r.Problems.Add(other.Problems)
}

// ScrubReport is the result of Scrub. Anything missing, damaged or unchecked fails the operation.
type ScrubReport struct {
	Tally              // What it found whole.
	Missing   Findings `json:"missing"`
	Damaged   Findings `json:"damaged"`
	Unchecked Findings `json:"unchecked"` // Folders that the store would not let it read.
	Orphans   Findings `json:"orphans"`   // Objects that no commit, deadlist, txn or timeline accounts for.
	Garbage   Tally    `json:"garbage"`   // What waits for a vacuum.
}

// Add takes in the report of another part of the work.
func (r *ScrubReport) Add(other ScrubReport) {
	r.Tally.Add(other.Tally)
	r.Missing.Add(other.Missing)
	r.Damaged.Add(other.Damaged)
	r.Unchecked.Add(other.Unchecked)
	r.Orphans.Add(other.Orphans)
	r.Garbage.Add(other.Garbage)
}

// DecommissionReport is the result of Decommission.
type DecommissionReport struct {
	Node   NodeID       `json:"node"`
	Vacuum VacuumReport `json:"vacuum"`
}
