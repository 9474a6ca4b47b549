package conf

import (
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

// OriginsPath is the file with the progress of each replication origin.
const OriginsPath = "pg_logical/replorigin_checkpoint"

const (
	originsOverhead = 8 // A magic number and a checksum.
	originBytes     = 16
	// spareOrigins is PostgreSQL's default of ten, and one for the slot of an endpoint's feed.
	spareOrigins = 11
)

// RoomForOrigins returns the line of postgresql.conf that makes room for the origins in a
// file of that size, if it has any. A server with too little panics as it starts, and
// pg_control does not say how much the one that made them had.
func RoomForOrigins(version schemas.PGVersion, fileSize int64) string {
	origins, name := (fileSize-originsOverhead)/originBytes, "max_replication_slots"
	if origins <= 0 {
		return ""
	}
	if version >= 18 {
		name = "max_active_replication_origins"
	}
	return fmt.Sprintf("\n# The replication origins that exist need a place.\n%s = %d\n", name, origins+spareOrigins)
}
