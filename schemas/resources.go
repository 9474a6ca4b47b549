package schemas

import "time"

// Lifecycle is how far a tenant or a branch has come.
type Lifecycle string

// The stages.
const (
	Creating Lifecycle = "creating"
	Ready    Lifecycle = "ready"
	Deleting Lifecycle = "deleting"
)

// Tenant is one PostgreSQL cluster with all its branches.
type Tenant struct {
	ID         TenantID          `json:"id"`
	Name       string            `json:"name"`
	State      Lifecycle         `json:"state"`
	PGVersion  PGVersion         `json:"pg_version"`
	Partitions []Partition       `json:"partitions"`
	CreatedAt  time.Time         `json:"created_at"`
	Settings   map[string]string `json:"settings"`
	Usage
	Import  *Following `json:"import,omitempty" doc:"Only of an imported tenant; left out of a list"`
	Warning string     `json:"warning,omitempty" doc:"What a pageserver has not answered or heard"`
}

// Partition is a slice of a tenant's pages, and where it is kept.
type Partition struct {
	Index       PartitionIndex `json:"index"`
	Ballot      Ballot         `json:"ballot"`
	Node        NodeID         `json:"node"`
	Secondaries []NodeID       `json:"secondaries"`
}

// Branch is a timeline as users name it.
type Branch struct {
	ID          TimelineID `json:"id"`
	Tenant      string     `json:"tenant"`
	Name        string     `json:"name"`
	State       Lifecycle  `json:"state"`
	Parent      string     `json:"parent,omitempty"`
	StartLSN    LSN        `json:"start_lsn" doc:"Where it left its parent"`
	StartTime   time.Time  `json:"start_time,omitzero" doc:"The time that it was made or reset at, if one was given"`
	OldHead     string     `json:"old_head,omitempty" doc:"The branch that keeps what it held before its last reset"`
	LSN         LSN        `json:"lsn,omitempty" doc:"Its head; left out of a list"`
	URL         string     `json:"url,omitempty" doc:"A superuser's, with its password. It never changes, and connecting wakes the endpoint. Left out of a list"`
	ExpiresAt   time.Time  `json:"expires_at,omitzero" doc:"When it is deleted, if it was given a ttl"`
	Generation  Generation `json:"generation"`
	Safekeepers []NodeID   `json:"safekeepers"`
	Warning     string     `json:"warning,omitempty" doc:"Why its head is unknown, or its storage has stopped"`
	CreatedAt   time.Time  `json:"created_at"`
	Usage
}

// DataDirMode is how an endpoint's data directory is served.
type DataDirMode string

// The modes.
const (
	DataDirPassthrough DataDirMode = "fuse-passthrough" // Fetched lazily; whole files bypass the daemon.
	DataDirFUSE        DataDirMode = "fuse"             // Fetched lazily.
	DataDirCopy        DataDirMode = "copy"             // Written out whole before the start.
)

// EndpointState is where an endpoint stands.
type EndpointState string

// The states.
const (
	EndpointStarting EndpointState = "starting"
	EndpointRunning  EndpointState = "running"
	EndpointFailed   EndpointState = "failed"
)

// Endpoint is a PostgreSQL on a branch.
type Endpoint struct {
	Tenant  string        `json:"tenant"`
	Branch  string        `json:"branch"`
	Node    NodeID        `json:"node"`
	State   EndpointState `json:"state"`
	URL     string        `json:"url,omitempty" doc:"A superuser's, with its password"`
	PID     int           `json:"pid,omitempty"`
	DataDir DataDirMode   `json:"data_dir,omitempty"`
	Notice  string        `json:"notice,omitempty" doc:"Why it failed, or runs without FUSE"`

	OnDemand bool `json:"on_demand,omitempty" doc:"It was woken, and stops when it is idle. Its URL is then the branch's"`
}

// Pageserver is a node that holds partitions.
type Pageserver struct {
	ID           NodeID       `json:"id"`
	API          string       `json:"api"`
	Availability Availability `json:"availability"`
	Policy       Policy       `json:"policy" doc:"Its scheduling policy"`
	Attached     int          `json:"attached"`
	Secondary    int          `json:"secondary"`
}

// Txn is a pageserver's right to write one partition's objects.
type Txn struct {
	ID        TxnID          `json:"id"`
	Partition PartitionIndex `json:"partition"`
	Node      NodeID         `json:"node"`
	State     TxnState       `json:"state"`
}
