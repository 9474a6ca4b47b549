package schemas

// Safekeeper is a node that holds WAL.
type Safekeeper struct {
	ID           NodeID       `json:"id"`
	API          string       `json:"api"`
	Availability Availability `json:"availability"`
	Timelines    int          `json:"timelines"`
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
