package schemas

// Role is a kind of process.
type Role string

// The roles. `varve serve` runs all but the last two.
const (
	RoleController Role = "controller"
	RoleWorker     Role = "worker"
	RolePageserver Role = "pageserver"
	RoleSafekeeper Role = "safekeeper"
	RoleCompute    Role = "compute"
	RoleTemporal   Role = "temporal"
	RoleCatalog    Role = "catalog"
)

// Node is a pageserver, safekeeper or compute agent, and how to reach it.
type Node struct {
	ID   NodeID `json:"id"`
	API  string `json:"api"`            // The URL of its REST API.
	Data string `json:"data,omitempty"` // The host:port of its binary protocol.
	Zone string `json:"availability_zone,omitempty"`
}

// Policy is what the scheduler may do with a node.
type Policy string

// The policies.
const (
	PolicyActive          Policy = "Active"
	PolicyPause           Policy = "Pause"           // An operator has it given nothing new.
	PolicyDraining        Policy = "Draining"        // Its attachments are moving to their secondaries.
	PolicyPauseForRestart Policy = "PauseForRestart" // It is drained, and given nothing until it has restarted.
	PolicyFilling         Policy = "Filling"         // Its secondaries are being promoted.
	PolicyDecommissioning Policy = "Decommissioning" // It is given nothing new.
	PolicyDecommissioned  Policy = "Decommissioned"  // For good: its id cannot register again.
)

// Availability is whether a node answers the controller's heartbeats.
type Availability string

// The availabilities.
const (
	Active  Availability = "active"
	Offline Availability = "offline"
)

// LogOrigin is where a timeline's own WAL begins, and what it takes to read it.
type LogOrigin struct {
	Start       LSN       `json:"start_lsn"` // The end of a record.
	SystemID    uint64    `json:"system_id,string"`
	SegmentSize uint32    `json:"segment_size"`
	PGVersion   PGVersion `json:"pg_version"`
}

// Registration is what a node announces when it starts.
type Registration struct {
	Node
	// Identity names a safekeeper's folder, and is made with it. A known id with another
	// identity has lost its disk, and so its votes.
	Identity string `json:"identity,omitempty"`
}
