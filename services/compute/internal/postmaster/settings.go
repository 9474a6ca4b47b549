package postmaster

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/conf"
)

// Host is where endpoints listen.
const Host = "127.0.0.1"

// agentRules are lines of pg_hba.conf. The socket lies in the home, which only its owner can enter.
const agentRules = "local replication all trust\nlocal all all trust\n"

// clientRules are the lines that admit clients.
func clientRules(imported bool) string {
	method := "scram-sha-256"
	if imported {
		method = "md5" // That is SCRAM too, but for a role whose password is stored as MD5.
	}
	return "host all all " + Host + "/32 " + method + "\nhost replication all " + Host + "/32 " + method + "\n"
}

// defaults holds the settings that a user may override. It lies outside the data
// directory, so that a base backup does not take fsync = off along.
const defaults = `# Varve writes this file afresh at every start. Use ALTER SYSTEM.
` + conf.Common + `
# PostgreSQL's ten of each, and the feed's.
max_wal_senders = 11
max_replication_slots = 11

# Local files are disposable, and no page is ever read back after a crash.
fsync = off
full_page_writes = off
wal_init_zero = off

# The log is the agent's. A failed statement may hold a password.
log_line_prefix = '[%p] '
log_checkpoints = off
log_min_error_statement = panic
`

// Options is what differs from one start to the next.
type Options struct {
	Port     int               // Used if it is free.
	Standby  string            // The feed's application_name.
	Settings []byte            // The postgresql.auto.conf that it starts with.
	Imported *schemas.Imported // Nil for a tenant that was not imported.
}

// arguments returns the command line. It holds the settings that the commit guarantee
// and the agent rest on, because ALTER SYSTEM cannot override them there.
func arguments(version schemas.PGVersion, home *pgproc.Home, options Options) []string {
	level := "replica"
	if strings.EqualFold(conf.Value(options.Settings, "wal_level"), "logical") {
		level = "logical"
	}
	args := []string{"-D", home.Inside(DataDir)}
	for _, setting := range slices.Concat([]string{
		"config_file=" + home.Inside(defaultsFile),
		"hba_file=" + home.Inside(rulesFile),
		"listen_addresses=" + Host,
		"port=" + strconv.Itoa(options.Port),
		"unix_socket_directories=" + home.Inside(),
		"unix_socket_permissions=0700",
		"logging_collector=off",

		"synchronous_commit=on",
		// Any client can read this name and take it. But of two standbys with one name,
		// PostgreSQL heeds the one in the earlier walsender slot, and the feed has the
		// first before clients are admitted. Only a superuser can end its walsender.
		"synchronous_standby_names=" + options.Standby,

		"wal_level=" + level,
		"max_slot_wal_keep_size=-1",
		"wal_recycle=off", // NewestSegment relies on it.
		"archive_mode=off",
		// Local pages and WAL can be ahead of the quorum: never recover from them.
		"restart_after_crash=off",
	}, pinnedIn(version), importedSettings(options.Imported, options.Settings)) {
		args = append(args, "-c", setting)
	}
	return args
}
