package follow

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgvarve/varve/services/postgres/conf"
	"github.com/pgvarve/varve/services/postgres/control"
)

const (
	librariesSetting = "shared_preload_libraries"
	archiveSetting   = "archive_command"
)

// meaningful lists the settings that change what a query means. A branch takes these from
// its source, and none that tunes the machine, or reaches out of it.
var meaningful = []string{
	"timezone", "datestyle", "intervalstyle", "search_path", "default_text_search_config", "standard_conforming_strings",
	"default_transaction_isolation", "bytea_output", "password_encryption", "lc_monetary", "lc_numeric", "lc_time",
}

// limits names the fields of control.File.Limits. A branch needs at least as much as its
// source: for its clients, and to take over its prepared transactions.
var limits = [...]struct {
	name       string
	usual, own uint32 // What an endpoint has anyway, and what Varve itself takes.
}{
	{"max_connections", 100, 0}, {"max_worker_processes", 8, 0}, {"max_wal_senders", 10, 1},
	{"max_prepared_transactions", 100, 0}, {"max_locks_per_transaction", 64, 0},
}

// settings returns those that the role may see, as a file. It finds them wherever the
// source's own files are.
func (s *server) settings(ctx context.Context) (file []byte, err error) {
	for _, name := range slices.Concat(meaningful, []string{librariesSetting, archiveSetting}) {
		switch value, err := s.show(ctx, name); {
		case err == nil:
			file = conf.Append(file, name, value)
		case stateOf(err) != notPermitted:
			return nil, err
		}
	}
	return file, nil
}

// branchSettings returns the first postgresql.auto.conf of an imported tenant.
func (e *Environment) branchSettings(ctx context.Context, source []byte, cluster control.File) (file []byte, warnings []string) {
	file = conf.Append(nil, "max_logical_replication_workers", 0) // Also in an export.
	for _, name := range meaningful {
		value, found := conf.Whole(source, name)
		if found && strings.HasPrefix(name, "lc_") && !e.hasLocale(ctx, value) {
			warnings = append(warnings, fmt.Sprintf("the source's %s is %q, which the compute agent's machine lacks, so branches use C", name, value))
		} else if found {
			file = conf.Append(file, name, value)
		}
	}
	if libraries, _ := conf.Whole(source, librariesSetting); libraries != "" {
		file = conf.Append(file, conf.SourceLibraries, libraries)
		warnings = append(warnings, fmt.Sprintf("the source preloads %s, which no branch does until the tenant's source_libraries is set", libraries))
	}
	if command, _ := conf.Whole(source, archiveSetting); command != "" && command != "(disabled)" {
		file = conf.Append(file, conf.SourceArchiving, command)
	}
	return appendControlled(file, cluster), warnings
}

// appendControlled adds the settings that follow from pg_control.
func appendControlled(file []byte, cluster control.File) []byte {
	for i, limit := range limits {
		if cluster.Limits[i] > limit.usual {
			file = conf.Append(file, limit.name, cluster.Limits[i]+limit.own)
		}
	}
	if cluster.TrackCommitTimestamp {
		file = conf.Append(file, "track_commit_timestamp", "on")
	}
	// As initdb does. The server does not start with less than two segments of either.
	if megabytes := cluster.WALSegmentSize >> 20; megabytes > 16 {
		file = conf.Append(conf.Append(file, "min_wal_size", fmt.Sprint(5*megabytes, "MB")), "max_wal_size", fmt.Sprint(64*megabytes, "MB"))
	}
	return file
}
