package schemas

import (
	"crypto/rand"
	"strings"
	"time"
)

// Epoch counts the rebuilds of a lost catalog. It is the high bits of txn numbers,
// ballots and revisions, so each of them outranks all that an earlier catalog gave out.
type Epoch int32

const (
	epochShift = 40
	// MaxEpoch keeps those numbers below 2^53, which every reader of JSON can hold.
	MaxEpoch Epoch = 1<<(53-epochShift) - 1
)

// Base returns the number that the epoch counts up from.
func (e Epoch) Base() int64 { return int64(e) << epochShift }

// Epoch returns the epoch of the catalog that granted the txn.
func (id TxnID) Epoch() Epoch { return Epoch(id >> epochShift) }

// TxnSpan is a range of txns, with both its ends. The zero value is empty.
type TxnSpan struct {
	From    TxnID `json:"from"`
	Through TxnID `json:"through"`
}

// Has reports whether a txn is in the span.
func (s TxnSpan) Has(id TxnID) bool { return s.From != 0 && s.From <= id && id <= s.Through }

const recoveryRolePrefix = "varve_recovery_"

// NewRecoveryRole names the superuser that an endpoint's URL has after a recovery. The old
// one's password went with the catalog, and must not change under those who still have it.
// The name is random, since a database may hold the roles of any cluster's recoveries.
func NewRecoveryRole() string { return recoveryRolePrefix + strings.ToLower(rand.Text()[:8]) }

// IsRecoveryRole reports whether a superuser is one that the compute agent has to create.
func IsRecoveryRole(name string) bool { return strings.HasPrefix(name, recoveryRolePrefix) }

// TenantRecord is what a manifest keeps of a tenant only so that a catalog can be rebuilt.
type TenantRecord struct {
	Secondaries int       `json:"secondaries"`
	CreatedAt   time.Time `json:"created_at"`
}

// BranchRecord is the same for a timeline. It is written once, with the timeline.
type BranchRecord struct {
	Source      string     `json:"source,omitempty"`
	Replaces    TimelineID `json:"replaces,omitzero"`
	BranchTime  time.Time  `json:"branch_time,omitzero"`
	CreatedAt   time.Time  `json:"created_at,omitzero"`
	Safekeepers []NodeID   `json:"sk_set,omitempty"` // Its first members.
	// Heir says that a recovery made it to carry on its parent, which lost its log.
	Heir bool `json:"heir,omitempty"`
}

// HeldBy returns the record with a route's nodes as the first members.
func (r BranchRecord) HeldBy(route SafekeeperRoute) BranchRecord {
	r.Safekeepers = nil
	for _, node := range route.Nodes {
		r.Safekeepers = append(r.Safekeepers, node.ID)
	}
	return r
}

// Retired is the stage of a timeline that lost its log. It only holds history for its
// heir, which has its name, and users never see it.
const Retired Lifecycle = "retired"

// WorkflowRecover rebuilds a lost catalog from the object store and the safekeepers.
const WorkflowRecover WorkflowName = "Recover"

// RecoverInput is the input of Recover.
type RecoverInput struct {
	SafekeepersGone bool   `json:"safekeepers_gone,omitempty" doc:"Go on without the safekeepers that do not answer. Commits that only they hold are lost"`
	Patience        string `json:"patience,omitempty" doc:"How long to wait for nodes, such as 2m; 30s if left out"`
}

const (
	defaultPatience = 30 * time.Second
	maxPatience     = 24 * time.Hour
)

// Wait returns the patience as a duration.
func (in RecoverInput) Wait() (time.Duration, error) {
	if in.Patience == "" {
		return defaultPatience, nil
	}
	wait, err := ParseDuration(in.Patience)
	if err != nil || wait < 0 || wait > maxPatience {
		return 0, Errorf(CodeInvalid, "cannot wait %q for the nodes: write a duration of up to a day, such as 2m", in.Patience)
	}
	return wait, nil
}

// CatalogState is how the catalog stands to the object store. Only a sound one is worked with.
type CatalogState string

// The states.
const (
	CatalogUnchecked  CatalogState = "unchecked"
	CatalogSound      CatalogState = "sound"
	CatalogLost       CatalogState = "lost"   // It is new, and the store is not.
	CatalogBehind     CatalogState = "behind" // It has tenants, but the store has gone on without it.
	CatalogRecovering CatalogState = "recovering"
)

// GuardedRegistration starts the answer to a node whose registration is accepted, but
// whose assignment has to wait for the catalog.
const GuardedRegistration = "registered, with no assignment yet"

// IsGuarded reports whether a registration's error is that answer.
func IsGuarded(err error) bool {
	return CodeOf(err) == CodeUnavailable && strings.HasPrefix(err.Error(), GuardedRegistration)
}

// Recovery is the catalog's state, and what recoveries have made of each tenant.
type Recovery struct {
	Catalog CatalogState     `json:"catalog"`
	Notice  string           `json:"notice,omitempty" doc:"What is wrong, and what to do"`
	Epoch   Epoch            `json:"epoch"`
	Tenants []TenantRecovery `json:"tenants"`
}

// TenantOutcome is how far a tenant's recovery has come.
type TenantOutcome string

// The outcomes. Another Recover takes up all but the last two.
const (
	TenantPending   TenantOutcome = "pending"
	TenantWaiting   TenantOutcome = "waiting" // For nodes.
	TenantDamaged   TenantOutcome = "damaged"
	TenantRecovered TenantOutcome = "recovered"
	TenantDeleted   TenantOutcome = "deleted" // It had been, and is left to vacuum.
)

// TenantRecovery is the report on one tenant.
type TenantRecovery struct {
	ID       TenantID         `json:"id"`
	Name     string           `json:"name,omitempty"`
	Outcome  TenantOutcome    `json:"outcome"`
	Problem  string           `json:"problem,omitempty"`
	Notes    []string         `json:"notes,omitempty"`
	Branches []BranchRecovery `json:"branches,omitempty"`
}

// BranchRecovery says how far a branch was recovered.
type BranchRecovery struct {
	Name     string     `json:"name"`
	ID       TimelineID `json:"id"`
	OldID    TimelineID `json:"old_id,omitzero" doc:"Its id before, if it goes on as a new timeline"`
	Uploaded LSN        `json:"uploaded_lsn" doc:"How far all its partitions' layers reached"`
	LSN      LSN        `json:"lsn" doc:"Its head after the recovery"`
	Complete bool       `json:"complete" doc:"False if acknowledged commits after lsn may have been lost"`
	Note     string     `json:"note,omitempty"`
}
