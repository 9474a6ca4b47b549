package schemas

import (
	"cmp"
	"slices"
	"time"
)

// The workflows that empty, fill, restart and even out nodes.
const (
	WorkflowDrain          WorkflowName = "Drain"
	WorkflowFill           WorkflowName = "Fill"
	WorkflowRebalance      WorkflowName = "Rebalance"
	WorkflowRollingRestart WorkflowName = "RollingRestart"
)

// JobID names one of those workflows' hold in the catalog.
type JobID int64

// NodeInput is the input of Drain and of Fill.
type NodeInput struct {
	Node NodeID `json:"node"`
}

// RebalanceInput is the input of Rebalance.
type RebalanceInput struct {
	Automatic bool `json:"automatic,omitempty" doc:"Set by the schedule: leave alone the tenants that were created, relocated by hand or split in the last hour"`
}

// MoveReport is the result of Drain, Fill and Rebalance.
type MoveReport struct {
	Moved       int    `json:"moved" doc:"Partitions that were attached elsewhere"`
	Left        int    `json:"left" doc:"Partitions that should have moved, and did not"`
	Secondaries int    `json:"secondaries,omitempty" doc:"Secondaries that were replaced"`
	Failure     string `json:"failure,omitempty" doc:"Why the last move that failed did so"`
}

// PolicyRequest is the body of a request that sets a pageserver's policy.
type PolicyRequest struct {
	Policy Policy `json:"policy" doc:"Active, Pause or PauseForRestart"`
}

// DefaultRestartTimeout is each timeout of a RollingRestartInput that is left out.
const DefaultRestartTimeout = 5 * time.Minute

// RollingRestartInput is the input of RollingRestart. How a node is restarted is a
// setting of the workers, and no input can change it.
type RollingRestartInput struct {
	Role           Role     `json:"role,omitempty" doc:"pageserver or safekeeper; pageserver if left out"`
	Nodes          []NodeID `json:"nodes,omitempty" doc:"All if left out"`
	DrainTimeout   string   `json:"drain_timeout,omitempty" doc:"After this the node is restarted all the same; 5m if left out"`
	RestartTimeout string   `json:"restart_timeout,omitempty" doc:"How long a node may take to come back; 5m if left out"`
	FillTimeout    string   `json:"fill_timeout,omitempty" doc:"After this the fill is cancelled; 5m if left out"`
}

// RestartTimeouts are those of a RollingRestartInput.
type RestartTimeouts struct{ Drain, Restart, Fill time.Duration }

// Check fills in the role, and returns the timeouts.
func (in *RollingRestartInput) Check() (t RestartTimeouts, err error) {
	if in.Role = cmp.Or(in.Role, RolePageserver); in.Role != RolePageserver && in.Role != RoleSafekeeper {
		return t, Errorf(CodeInvalid, "cannot restart the role %q in turn: give pageserver or safekeeper", in.Role)
	}
	for i, node := range in.Nodes {
		if node == 0 || slices.Contains(in.Nodes[:i], node) {
			return t, Errorf(CodeInvalid, "cannot restart the nodes %v: name each once, by its number from 1", in.Nodes)
		}
	}
	read := func(name, text string) time.Duration {
		if text == "" {
			return DefaultRestartTimeout
		}
		d, fault := ParseDuration(text)
		if fault != nil || d < time.Second || d > 24*time.Hour {
			err = Errorf(CodeInvalid, "%q cannot be the %s timeout: give one from 1s to 1d, such as 5m", text, name)
		}
		return d
	}
	t = RestartTimeouts{Drain: read("drain", in.DrainTimeout), Restart: read("restart", in.RestartTimeout), Fill: read("fill", in.FillTimeout)}
	return t, err
}

// RestartReport is the result of RollingRestart.
type RestartReport struct {
	Restarted []NodeID `json:"restarted"`
	Moved     int      `json:"moved" doc:"How often a partition was attached elsewhere"`
	Warnings  []string `json:"warnings,omitempty" doc:"Nodes that were left out, and drains and fills that fell short"`
}
