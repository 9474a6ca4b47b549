// Package conf holds the configuration files of a data directory that is to run without
// Varve, and reads the file that ALTER SYSTEM writes.
package conf

import (
	"bytes"
	"iter"
	"regexp"
	"slices"
	"strings"
)

// Common is the part of postgresql.conf that is the same with Varve and without.
const Common = `max_connections = 100
shared_buffers = 128MB
timezone = 'UTC'
log_timezone = 'UTC'
datestyle = 'iso, mdy'
default_text_search_config = 'pg_catalog.english'

# A transaction that was prepared before this start needs a place.
max_prepared_transactions = 100
# Every tablespace is a folder in pg_tblspc.
allow_in_place_tablespaces = on
`

const stockSettings = `# What is not set here has PostgreSQL's default: fsync and full_page_writes are on.
` + Common + `
# Debian's default is a folder that only the user postgres may write to.
unix_socket_directories = '/tmp'
`

const stockRules = `# TYPE  DATABASE     USER  ADDRESS       METHOD
local   all          all                 scram-sha-256
host    all          all   127.0.0.1/32  scram-sha-256
host    all          all   ::1/128       scram-sha-256
local   replication  all                 scram-sha-256
host    replication  all   127.0.0.1/32  scram-sha-256
host    replication  all   ::1/128       scram-sha-256
`

// Stock yields the names and contents of the files with which a server keeps its data
// safe, and asks every client for a password. more ends its postgresql.conf.
func Stock(more string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		_ = yield("postgresql.conf", []byte(stockSettings+more)) && yield("pg_hba.conf", []byte(stockRules)) && yield("pg_ident.conf", nil)
	}
}

// assignment matches a line as ALTER SYSTEM writes it, and as a person would.
var assignment = regexp.MustCompile(`^\s*([\w.$]+)[\s=]*'?([^'#\n]*)`)

// Value returns the last value that a file gives a setting, up to any quote in it.
func Value(file []byte, name string) (value string) {
	for line := range bytes.Lines(file) {
		if match := assignment.FindSubmatch(line); match != nil && strings.EqualFold(string(match[1]), name) {
			value = strings.TrimSpace(string(match[2]))
		}
	}
	return value
}

// leftBehind lists the settings that are harmless, or have no effect, only under Varve.
var leftBehind = []string{
	"fsync", "full_page_writes", "synchronous_commit", "synchronous_standby_names", "restart_after_crash",
	"listen_addresses", "port", "unix_socket_directories", "unix_socket_permissions", "hba_file", "archive_mode",
}

// ForStock turns into comments the lines of a postgresql.auto.conf that would put the data
// of a server outside Varve at risk, or keep that server from starting.
func ForStock(file []byte) (kept []byte) {
	for line := range bytes.Lines(file) {
		if match := assignment.FindSubmatch(line); match != nil {
			name, value := strings.ToLower(string(match[1])), strings.TrimSpace(string(match[2]))
			if slices.Contains(leftBehind, name) || name == "wal_level" && strings.EqualFold(value, "minimal") {
				kept = append(kept, "# Left out by varve export: "...)
			}
		}
		kept = append(kept, line...)
	}
	return kept
}
