package schemas

import "slices"

// The workflows that change timelines' safekeepers.
const (
	WorkflowChangeMembership       WorkflowName = "ChangeMembership"
	WorkflowMigrateTenant          WorkflowName = "MigrateTenant"
	WorkflowMigrateSafekeeper      WorkflowName = "MigrateSafekeeper"
	WorkflowDecommissionSafekeeper WorkflowName = "DecommissionSafekeeper"
	WorkflowFinishPending          WorkflowName = "FinishPending"
)

// ChangeMembershipInput is the input of ChangeMembership.
type ChangeMembershipInput struct {
	Tenant      string   `json:"tenant"`
	Branch      string   `json:"branch"`
	Safekeepers []NodeID `json:"safekeepers"`
}

// MigrateTenantInput is the input of MigrateTenant.
type MigrateTenantInput struct {
	Tenant      string   `json:"tenant"`
	Safekeepers []NodeID `json:"safekeepers"`
}

// MigrateSafekeeperInput is the input of MigrateSafekeeper.
type MigrateSafekeeperInput struct {
	From  NodeID `json:"src_sk"`
	To    NodeID `json:"dst_sk,omitempty" doc:"If left out, the scheduler chooses for each timeline"`
	Limit *int   `json:"limit,omitempty" doc:"How many timelines to move; all if left out"`
}

// Check refuses an input that could never be right.
func (in MigrateSafekeeperInput) Check() error {
	switch {
	case in.From == 0:
		return Errorf(CodeInvalid, "\"src_sk\" is missing: give a safekeeper's number, as `varve safekeeper list` shows")
	case in.From == in.To:
		return Errorf(CodeInvalid, "cannot move timelines from safekeeper %d to itself: name another, or leave the choice to the scheduler", in.From)
	case in.Limit != nil && *in.Limit < 1:
		return Errorf(CodeInvalid, "cannot move %d timelines: give a limit from 1, or leave it out to move all", *in.Limit)
	}
	return nil
}

// DecommissionSafekeeperInput is the input of DecommissionSafekeeper.
type DecommissionSafekeeperInput struct {
	Node NodeID `json:"node"`
}

// FinishPendingInput is the input of FinishPending: either a branch, or the claim of a
// run that has died.
type FinishPendingInput struct {
	Tenant string `json:"tenant,omitempty"`
	Branch string `json:"branch,omitempty"`
	Claim  string `json:"claim,omitempty"`
}

// MigrateRequest names the safekeepers that a branch, or each of a tenant's, should have.
type MigrateRequest struct {
	DesiredSet []NodeID `json:"desired_set"`
}

// MigrationRequest is one timeline's move.
type MigrationRequest struct {
	TimelineRef
	DesiredSet []NodeID `json:"desired_set"`
}

// MigrationStarted is one timeline's move, with the operation that makes it.
type MigrationStarted struct {
	Started
	MigrationRequest
}

// MigrationsStarted is the answer to a request that moves many timelines.
type MigrationsStarted struct {
	Started
	Requests []MigrationRequest `json:"requests" doc:"Up to 10,000 of them. A set that the scheduler chooses may change before its turn"`
	Staying  int                `json:"staying,omitempty" doc:"Timelines that stay, because the destination is a member already"`
}

// MigrationAborted is the configuration that an abort has gone back to.
type MigrationAborted struct {
	ID OperationID `json:"id" doc:"The operation that was making the change"`
	Configuration
}

// CheckSafekeeperSet refuses a set that is empty, or names a node twice.
func CheckSafekeeperSet(set []NodeID) error {
	if len(set) == 0 {
		return Errorf(CodeInvalid, "the set of safekeepers is empty: name at least one, as `varve safekeeper list` shows them")
	}
	sorted := slices.Sorted(slices.Values(set))
	if sorted[0] == 0 {
		return Errorf(CodeInvalid, "0 is not a safekeeper: write numbers from 1, as `varve safekeeper list` shows")
	}
	for i := 1; i < len(sorted); i++ {
		if sorted[i] == sorted[i-1] {
			return Errorf(CodeInvalid, "safekeeper %d is named twice: name each one once", sorted[i])
		}
	}
	return nil
}
