package schemas

// SnapshotEntry is the first entry of a snapshot: a Snapshot, as JSON.
//
// A snapshot is a tar stream of a data directory at one LSN, less its relations'
// pages, its WAL, its pg_control and the configuration files that initdb writes. The other
// entries are folders and small files (SLRUs, relation maps, two-phase files, the settings
// of ALTER SYSTEM, statistics), parents first.
const SnapshotEntry = "varve-snapshot.json"

// Snapshot describes a data directory at one LSN.
type Snapshot struct {
	LSN        LSN `json:"lsn"`         // The end of a record.
	LastRecord LSN `json:"last_record"` // The start of that record.
	// Control is an image of pg_control, whose checkpoint holds the counters at LSN.
	Control   []byte         `json:"control"`
	Relations []RelationFile `json:"relations"`
}

// RelationFile is one fork of a relation in a Snapshot.
type RelationFile struct {
	Tag    RelTag      `json:"tag"`
	Path   string      `json:"path"` // Of its first 1 GiB segment, within the data directory.
	Blocks BlockNumber `json:"blocks"`
}
