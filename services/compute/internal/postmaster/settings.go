package postmaster

import (
	"strconv"

	"github.com/pgvarve/varve/services/compute/internal/feed"
	"github.com/pgvarve/varve/services/pgproc"
)

// Host is where endpoints listen.
const Host = "127.0.0.1"

// The lines of pg_hba.conf. The socket lies in the home, which only its owner can enter.
const (
	feedRule   = "local replication all trust\n"
	clientRule = "host all all " + Host + "/32 scram-sha-256\n"
)

// defaults is postgresql.conf: the settings that a user may override.
const defaults = `# Varve writes this file afresh at every start.
max_connections = 100
shared_buffers = 128MB
timezone = 'UTC'
log_timezone = 'UTC'
datestyle = 'iso, mdy'
default_text_search_config = 'pg_catalog.english'

# A transaction that was prepared before this start needs a place.
max_prepared_transactions = 100

# Local files are disposable, and no page is ever read back after a crash.
fsync = off
full_page_writes = off
wal_init_zero = off

# The log is the agent's. A failed statement may hold a password.
log_line_prefix = '[%p] '
log_checkpoints = off
log_min_error_statement = panic
`

// arguments returns the command line. It holds the settings that the commit guarantee
// and the agent rest on, because ALTER SYSTEM cannot override them there.
func arguments(home *pgproc.Home, port int) []string {
	args := []string{"-D", home.Inside(DataDir)}
	for _, setting := range []string{
		"listen_addresses=" + Host,
		"port=" + strconv.Itoa(port),
		"unix_socket_directories=" + home.Inside(),
		"hba_file=" + home.Inside(rulesFile),
		"logging_collector=off",

		"synchronous_commit=on",
		"synchronous_standby_names=" + feed.Name,
		// PostgreSQL knows its standby only by a name that any client can read and take,
		// and pg_hba.conf cannot tell replication=database from an ordinary connection.
		// So there is one walsender, and the feed has it before clients are admitted.
		"max_wal_senders=1",

		"wal_level=replica",
		"max_replication_slots=10",
		"max_slot_wal_keep_size=-1",
		"wal_recycle=off", // NewestSegment relies on it.
		"archive_mode=off",
		// Local pages and WAL can be ahead of the quorum: never recover from them.
		"restart_after_crash=off",
	} {
		args = append(args, "-c", setting)
	}
	return args
}
