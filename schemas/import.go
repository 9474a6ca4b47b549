package schemas

import (
	"crypto/rand"
	"fmt"
	"net"
	"strings"
	"time"
)

// The workflows that bring a cluster in from outside.
const (
	WorkflowImport  WorkflowName = "Import"
	WorkflowPromote WorkflowName = "Promote"
)

// ImportInput is the input of Import. It has one of From, Source and Upload, and no secret.
type ImportInput struct {
	Tenant string `json:"tenant"`
	// From is a URL or a key=value string that needs no password.
	From string `json:"from,omitempty"`
	// Source is the id under which the controller has put a Source into the catalog.
	Source string `json:"source,omitempty"`
	// Upload is the version of a data directory that a client is about to send.
	Upload      PGVersion      `json:"upload,omitempty"`
	Follow      bool           `json:"follow,omitempty"`
	Partitions  PartitionCount `json:"partitions,omitempty"`
	Secondaries *int           `json:"secondaries,omitempty"`
}

// ImportRequest asks for an import. It holds a password, so it never enters a workflow.
type ImportRequest struct {
	Source      *Source        `json:"source,omitempty" doc:"The server to copy"`
	Upload      PGVersion      `json:"upload,omitempty" doc:"In place of a source: the version of the data directory that will be uploaded"`
	Follow      bool           `json:"follow,omitempty" doc:"Keep main up with the source until it is promoted"`
	Partitions  PartitionCount `json:"partitions,omitempty" doc:"1 if left out"`
	Secondaries *int           `json:"secondaries,omitempty" doc:"For each partition; 1 if left out"`
}

// PromoteInput is the input of Promote.
type PromoteInput struct {
	Tenant string `json:"tenant"`
	Force  bool   `json:"force,omitempty"` // Go on even if the source cannot be caught up with.
}

// Source is how to reach a PostgreSQL server, with nothing left to look up in files or variables.
type Source struct {
	Hosts    []SourceHost      `json:"hosts" minItems:"1" doc:"Tried in order"`
	User     string            `json:"user"`
	Database string            `json:"database,omitempty" doc:"For the URLs of branches. All databases are imported"`
	Options  map[string]string `json:"options,omitempty" doc:"Parameters of libpq that name no file, such as sslmode"`

	RootCert    string `json:"root_cert,omitempty" doc:"PEM"`
	Cert        string `json:"cert,omitempty" doc:"PEM"`
	Key         Secret `json:"key,omitempty" doc:"PEM"`
	KeyPassword Secret `json:"key_password,omitempty"`
}

// SourceHost is one address of a Source.
type SourceHost struct {
	Host     string `json:"host" doc:"A name, an address, or the folder of a socket"`
	Address  string `json:"address,omitempty" doc:"Used in place of looking the name up"`
	Port     uint16 `json:"port"`
	Password Secret `json:"password,omitempty"`
}

func (h SourceHost) String() string { return net.JoinHostPort(h.Host, fmt.Sprint(h.Port)) }

// String names the server and the role, and nothing secret.
func (s Source) String() string {
	hosts := make([]string, len(s.Hosts))
	for i, host := range s.Hosts {
		hosts[i] = host.String()
	}
	return s.User + "@" + strings.Join(hosts, ",")
}

// SlotName returns the name of a tenant's replication slot on its source.
func SlotName(tenant TenantID) string { return "varve_" + tenant.String() }

const importRolePrefix = "varve_admin_"

// NewImportRole names the superuser that an imported tenant's URLs have, since the
// passwords of the source's roles are unknown and must not change.
func NewImportRole() string { return importRolePrefix + strings.ToLower(rand.Text()[:8]) }

// IsImportRole reports whether a superuser is one that the compute agent has to create.
func IsImportRole(name string) bool { return strings.HasPrefix(name, importRolePrefix) }

// Lineage lists the timelines of PostgreSQL's own that a source's WAL has run on, oldest first.
type Lineage []Era

// Era is one of them. It lasts until the next begins.
type Era struct {
	Timeline uint32 `json:"timeline"`
	Begin    LSN    `json:"begin"`
}

// At returns the timeline that holds the byte at lsn.
func (l Lineage) At(lsn LSN) (timeline uint32) {
	for _, era := range l {
		if era.Begin <= lsn {
			timeline = era.Timeline
		}
	}
	return timeline
}

// Before returns the eras that hold any byte before lsn.
func (l Lineage) Before(lsn LSN) Lineage {
	for len(l) > 0 && l[len(l)-1].Begin >= lsn {
		l = l[:len(l)-1]
	}
	return l
}

// ImportSpec is all that a compute agent needs to fill a timeline from a source. It holds
// a password, so it never enters a workflow.
type ImportSpec struct {
	Source      *Source         `json:"source,omitempty"` // Nil for an upload.
	Follow      bool            `json:"follow,omitempty"`
	Origin      LogOrigin       `json:"origin"` // Only its version is known until the files are stored.
	Consistent  LSN             `json:"consistent,omitempty"`
	Lineage     Lineage         `json:"lineage,omitempty"`
	Safekeepers SafekeeperRoute `json:"safekeepers"`
	Pageservers TenantRoute     `json:"pageservers"`
}

// The entries that the compute agent adds to the tar of a data directory.
const (
	// BackupEntry is a Backup, as JSON. In the copy of a running server it comes first,
	// and may come again once the end is known.
	BackupEntry = "varve-backup.json"
	// SettingsEntry becomes the timeline's first postgresql.auto.conf.
	SettingsEntry = "varve-settings.conf"
)

// Backup is the stretch of WAL that makes the copy of a running server consistent.
type Backup struct {
	Start LSN `json:"start"` // The redo point of its checkpoint.
	End   LSN `json:"end,omitempty"`
}

// Following is how an imported tenant stands to its source.
type Following struct {
	Source    string    `json:"source" doc:"The role and the address"`
	State     string    `json:"state" enum:"importing,following,interrupted,ended"`
	Slot      string    `json:"slot,omitempty" doc:"Left out once it has been dropped"`
	LSN       LSN       `json:"lsn,omitempty" doc:"How far the safekeepers hold the source's WAL"`
	SourceLSN LSN       `json:"source_lsn,omitempty" doc:"How far the source had flushed at the last contact"`
	Lag       *int64    `json:"lag,omitempty" doc:"Bytes of WAL between the two"`
	Contact   time.Time `json:"last_contact,omitzero"`
	Error     string    `json:"error,omitempty" doc:"Why it does not follow now, or why the slot is still there"`
	Warnings  []string  `json:"warnings,omitempty" doc:"What the import found"`
}

// The states of Following.
const (
	FollowImporting   = "importing"
	FollowFollowing   = "following"
	FollowInterrupted = "interrupted"
	FollowEnded       = "ended"
)

// Slot is a replication slot that Varve has on a source.
type Slot struct {
	Name   string `json:"name"`
	Tenant string `json:"tenant" doc:"It may have been deleted"`
	Source string `json:"source"`
	InUse  bool   `json:"in_use" doc:"If not, Varve is trying to drop it"`
	Error  string `json:"error,omitempty" doc:"Why the last try failed"`
}
