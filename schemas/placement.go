package schemas

// LocationMode is what a pageserver does with a partition.
type LocationMode string

// The modes.
const (
	// Attached ingests WAL, serves pages and holds the open txn.
	Attached LocationMode = "attached"
	// Secondary keeps committed layers on its disk, and has no txn.
	Secondary LocationMode = "secondary"
	// Detached keeps nothing.
	Detached LocationMode = "detached"
)

// Location tells one pageserver its part in one partition. A pageserver refuses a
// Revision lower than one it has seen.
type Location struct {
	Partition PartitionRef   `json:"partition"`
	Count     PartitionCount `json:"count"`
	Mode      LocationMode   `json:"mode"`
	Ballot    Ballot         `json:"ballot"`
	Revision  Revision       `json:"revision"`
	// Settings is nil for DefaultSettings. A change of them raises the Revision.
	Settings *TenantSettings `json:"settings,omitempty"`
	// Moving says that readers, and so their leases, still go to another pageserver.
	// At one ballot it only ever turns false, which need not raise the Revision.
	Moving bool `json:"moving,omitempty"`
	// Holder gives a secondary the REST URL of the attached pageserver. It can change
	// without a new Revision.
	Holder string `json:"holder,omitempty"`
	// Splitting has the replica keep a child beside it, which learns its state. Without it, or
	// at another ballot, the child is discarded, unless Count has doubled. A change raises the Revision.
	Splitting bool `json:"splitting,omitempty"`
}

// PartitionRoute says where a partition is attached. The highest ballot wins.
type PartitionRoute struct {
	Index  PartitionIndex `json:"index"`
	Ballot Ballot         `json:"ballot"`
	Node   Node           `json:"node"`
}

// TenantRoute has an entry for each of a tenant's partitions, in order.
type TenantRoute struct {
	Tenant     TenantID         `json:"tenant_id"`
	Partitions []PartitionRoute `json:"partitions"`
}

// EndpointSpec is all that a compute agent needs to run PostgreSQL on a timeline.
// It holds a password, so it never enters a workflow.
type EndpointSpec struct {
	Timeline    TimelineRef     `json:"timeline"`
	Branch      string          `json:"branch,omitempty"` // The timeline's name, in its stable URL.
	PGVersion   PGVersion       `json:"pg_version"`
	Account     Account         `json:"account"`
	Superuser   string          `json:"superuser"`
	Password    Secret          `json:"password"`
	Port        int             `json:"port,omitempty"` // The port it had before, used again if free.
	Safekeepers SafekeeperRoute `json:"safekeepers"`
	Pageservers TenantRoute     `json:"pageservers"`
	Imported    *Imported       `json:"imported,omitempty"`
}

// Assignment is the controller's answer to a node that has just started: all that
// the node should hold.
type Assignment struct {
	Locations []Location     `json:"locations,omitempty"` // For a pageserver.
	Endpoints []EndpointSpec `json:"endpoints,omitempty"` // For a compute agent.
	// Unrecovered lists the tenants that await a recovery. A pageserver keeps its files of
	// them, which may be the only good copies.
	Unrecovered []TenantID `json:"unrecovered,omitempty"`
}
