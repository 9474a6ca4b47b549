package schemas

// SafekeeperStatus is what an operator has said of a safekeeper. Heartbeats never change it.
type SafekeeperStatus string

// The statuses.
const (
	SafekeeperActive         SafekeeperStatus = "active"
	SafekeeperOffline        SafekeeperStatus = "offline"
	SafekeeperDecommissioned SafekeeperStatus = "decommissioned"
)

// Safekeeper is a node that holds WAL.
type Safekeeper struct {
	ID           NodeID           `json:"id"`
	API          string           `json:"api"`
	Data         string           `json:"data"`
	Zone         string           `json:"availability_zone,omitempty"`
	Status       SafekeeperStatus `json:"status" doc:"What an operator has set"`
	Availability Availability     `json:"availability" doc:"Whether it can be used now"`
	Policy       Policy           `json:"policy"`
	DiskLost     bool             `json:"disk_lost,omitempty" doc:"It was started with another folder than its own"`
	Timelines    int              `json:"timelines"`
	Pending      int              `json:"pending" doc:"Pulls and removals that it has missed"`
}

// UpsertSafekeeperRequest records a safekeeper's addresses.
type UpsertSafekeeperRequest struct {
	ID   NodeID `json:"id"`
	API  string `json:"api" doc:"The URL of its REST API"`
	Data string `json:"data" doc:"The host:port of its binary protocol"`
	Zone string `json:"availability_zone,omitempty"`
}

// SafekeeperStatusRequest sets a safekeeper's status.
type SafekeeperStatusRequest struct {
	Status SafekeeperStatus `json:"status" doc:"active, offline or decommissioned"`
}

// SafekeeperScrub is what a scrub of one safekeeper has found.
type SafekeeperScrub struct {
	Node    NodeID          `json:"node"`
	DryRun  bool            `json:"dry_run,omitempty"`
	Checked int             `json:"checked"`
	Removed []StrayTimeline `json:"removed"`
	Kept    []StrayTimeline `json:"kept" doc:"Those that it should not hold, but that the catalog cannot prove to be garbage"`
}

// StrayTimeline is one that a safekeeper holds without being a member.
type StrayTimeline struct {
	TimelineRef
	Reason string `json:"reason"`
}

// Configuration says which safekeepers hold a timeline. While NewMembers is set
// it is joint, and every decision needs a majority of both sets.
type Configuration struct {
	Generation Generation `json:"generation"`
	Members    []NodeID   `json:"sk_set"`
	NewMembers []NodeID   `json:"new_sk_set,omitempty"`
}

// SafekeeperRoute says where to find a timeline's safekeepers. It does not define
// the members: the safekeepers' own Configuration does.
type SafekeeperRoute struct {
	Generation Generation `json:"generation"`
	Nodes      []Node     `json:"nodes"`
}

// SafekeeperID is a safekeeper as an outside control plane knows it.
type SafekeeperID struct {
	Node NodeID `json:"node_id"`
	Host string `json:"host" doc:"The host:port that proposers connect to"`
}

// IDs returns the route's nodes for an outside control plane.
func (r SafekeeperRoute) IDs() []SafekeeperID {
	ids := make([]SafekeeperID, len(r.Nodes))
	for i, node := range r.Nodes {
		ids[i] = SafekeeperID{Node: node.ID, Host: node.Data}
	}
	return ids
}

// SafekeepersNotice is the body of /notify-safekeepers. The highest generation wins.
type SafekeepersNotice struct {
	TimelineRef
	Generation  Generation     `json:"generation"`
	Safekeepers []SafekeeperID `json:"safekeepers"`
}

// BranchStarted is the answer to a request that creates a branch.
type BranchStarted struct {
	Started
	Generation  Generation     `json:"safekeepers_generation"`
	Safekeepers []SafekeeperID `json:"safekeepers"`
}

// BranchState is a Branch with its Membership.
type BranchState struct {
	Branch
	Membership
}

// Membership is a timeline's configuration, and the change of it that is under way.
type Membership struct {
	TenantID           TenantID          `json:"tenant_id"`
	TimelineID         TimelineID        `json:"timeline_id"`
	Members            []NodeID          `json:"sk_set"`
	NewMembers         []NodeID          `json:"new_sk_set,omitempty" doc:"Set while the configuration is joint"`
	NotifiedGeneration Generation        `json:"cplane_notified_generation"`
	Migration          *MigrationStarted `json:"pending_migration,omitempty"`
}
