// Package schemas holds the types that cross a process boundary: ids, LSNs, keys,
// and the bodies of REST calls and workflows.
package schemas

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
)

type (
	// TenantID names one PostgreSQL cluster with all its branches.
	TenantID [16]byte
	// TimelineID names one line of history.
	TimelineID [16]byte
	// NodeID numbers the nodes of one role, from 1.
	NodeID uint32
	// Term numbers the elections of a timeline's proposers.
	Term uint64
	// Generation numbers a timeline's safekeeper configurations, from 1.
	Generation uint32
	// Ballot is a partition's attachment number. Its high bits are the catalog's epoch.
	Ballot int64
	// Revision rises with every change to a partition's placement, secondaries included.
	Revision int64
	// TxnID numbers a partition's txns, from 1. Its high bits are the catalog's epoch.
	TxnID int64
	// PartitionIndex numbers a tenant's partitions, from 0.
	PartitionIndex uint32
	// PGVersion is a major version of PostgreSQL, such as 15.
	PGVersion int
	// OperationID is the id of a workflow.
	OperationID string
	// Account numbers the operating-system users that PostgreSQL runs as when root
	// starts Varve: 0 for the catalog, and one for each tenant.
	Account uint32
	// Secret is a token or a password. It hides itself when printed or logged.
	Secret string
)

// NewTenantID returns a random id.
func NewTenantID() TenantID { return randomID() }

// NewTimelineID returns a random id.
func NewTimelineID() TimelineID { return randomID() }

// NewSecret returns 128 random bits, as letters and digits.
func NewSecret() Secret { return Secret(rand.Text()) }

// ParseTenantID reads 32 hexadecimal digits.
func ParseTenantID(s string) (TenantID, error) { return parseID("tenant", s) }

// ParseTimelineID reads 32 hexadecimal digits.
func ParseTimelineID(s string) (TimelineID, error) { return parseID("timeline", s) }

func (id TenantID) String() string   { return hex.EncodeToString(id[:]) }
func (id TimelineID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id TenantID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// MarshalText implements encoding.TextMarshaler.
func (id TimelineID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *TenantID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseTenantID(string(text))
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *TimelineID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseTimelineID(string(text))
	return err
}

func randomID() (id [16]byte) {
	_, _ = rand.Read(id[:]) // It never fails.
	return id
}

func parseID(kind, s string) ([16]byte, error) {
	raw, err := hex.DecodeString(s)
	if err != nil || len(raw) != 16 {
		return [16]byte{}, Errorf(CodeInvalid, "%q is not a %s id: write 32 hexadecimal digits", s, kind)
	}
	return [16]byte(raw), nil
}

// ParseNodeID reads a node's number.
func ParseNodeID(s string) (NodeID, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 31)
	if err != nil || n == 0 {
		return 0, Errorf(CodeInvalid, "%q is not a node id: write a number from 1, as `varve status` shows", s)
	}
	return NodeID(n), nil
}

// UnmarshalJSON accepts 2 and "2". Zero and null mean no node.
func (id *NodeID) UnmarshalJSON(raw []byte) (err error) {
	text := string(bytes.Trim(raw, `"`))
	if text == "0" || text == "null" {
		*id = 0
		return nil
	}
	*id, err = ParseNodeID(text)
	return err
}

func (Secret) String() string { return "(secret)" }

// LogValue implements slog.LogValuer.
func (s Secret) LogValue() slog.Value { return slog.StringValue(s.String()) }

// TimelineRef is a timeline with its tenant.
type TimelineRef struct {
	Tenant   TenantID   `json:"tenant_id"`
	Timeline TimelineID `json:"timeline_id"`
}

func (r TimelineRef) String() string { return r.Tenant.String() + "/" + r.Timeline.String() }

// PartitionRef is a partition with its tenant.
type PartitionRef struct {
	Tenant TenantID       `json:"tenant_id"`
	Index  PartitionIndex `json:"partition"`
}

func (r PartitionRef) String() string { return fmt.Sprintf("%s/%d", r.Tenant, r.Index) }
