package schemas

// TxnState is where a txn stands in the catalog.
type TxnState string

// The states. An open txn becomes committed or reject-pending.
const (
	TxnOpen               TxnState = "open"
	TxnCommitted          TxnState = "committed"
	TxnRejectPending      TxnState = "reject_pending"      // A later txn has started; uploads may go on.
	TxnRejectAcknowledged TxnState = "reject_acknowledged" // All its uploads have ceased.
	TxnGarbageCollected   TxnState = "garbage_collected"
)

// ManifestRef names the manifest that a txn committed.
type ManifestRef struct {
	Txn    TxnID  `json:"txn"`
	Key    string `json:"key"`
	SHA256 string `json:"sha256"`
}

// BeginTxn asks for a partition's open txn. It is refused as stale unless Node holds
// the partition at Ballot.
//
// Session is random for each loading of a partition, and a pageserver that keeps its
// disk keeps it through a restart. A txn is handed to one session only: a second one
// gets a new txn, and the first is rejected.
type BeginTxn struct {
	Partition PartitionRef `json:"partition"`
	Node      NodeID       `json:"node"`
	Ballot    Ballot       `json:"ballot"`
	Session   string       `json:"session"`
}

// TxnGrant is the right to write a partition's objects under one txn.
type TxnGrant struct {
	Txn         TxnID                          `json:"txn"`
	Base        *ManifestRef                   `json:"base,omitempty"` // The last commit; nil if there is none.
	TenantName  string                         `json:"tenant_name"`
	Safekeepers map[TimelineID]SafekeeperRoute `json:"safekeepers"`
	Tenant      TenantRecord                   `json:"tenant"`
	// Floors is how far every partition has committed each timeline. No cutoff may pass that.
	Floors map[TimelineID]LSN `json:"floors,omitempty"`
}

// CommitTxn commits Manifest.Txn and opens the next txn for the same session. It is
// refused as stale if a later txn has started. Sent again, it gets the same answer.
type CommitTxn struct {
	Partition        PartitionRef       `json:"partition"`
	Node             NodeID             `json:"node"`
	Manifest         ManifestRef        `json:"manifest"`
	Deadlist         string             `json:"deadlist,omitempty"` // Its key, if the txn has one.
	RemoteConsistent map[TimelineID]LSN `json:"remote_consistent_lsn"`
}

// CommitGrant says that a commit was granted.
type CommitGrant struct {
	Next   TxnID              `json:"next"`
	Floors map[TimelineID]LSN `json:"floors,omitempty"` // As in TxnGrant.
}

// AcknowledgeTxns says that Node has ceased all uploads under its txns of the
// partition up to and including Through, and under all that it had at ballots up to
// and including ThroughBallot. Those that were rejected become acknowledged.
type AcknowledgeTxns struct {
	Partition PartitionRef `json:"partition"`
	Node      NodeID       `json:"node"`
	Through   TxnID        `json:"through"`
	// ThroughBallot serves a node that has lost the partition, and need not know its txns.
	ThroughBallot Ballot `json:"through_ballot,omitempty"`
}
