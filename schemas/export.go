package schemas

// ExportLastEntry ends an export, so that one that broke off cannot be started.
const ExportLastEntry = "global/pg_control"

// Export describes an export: a tar of a cleanly stopped data directory, parents first.
// It is the tar's comment, as JSON, in a global header that tar programs skip.
type Export struct {
	LSN       LSN       `json:"lsn"` // The end of the last record that it holds.
	PGVersion PGVersion `json:"pg_version"`
	Superuser string    `json:"superuser"`
	Bytes     int64     `json:"bytes"` // Of its relations.
}
