// Package postmaster configures, starts and stops an endpoint's PostgreSQL.
package postmaster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/feed"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/conf"
	"github.com/pgvarve/varve/services/postgres/control"
)

// DataDir is the data directory's name within a home.
const DataDir = "data"

const (
	defaultsFile  = "postgresql.conf"
	rulesFile     = "pg_hba.conf"
	openRulesFile = "pg_hba.conf.open" // Takes the place of rulesFile to admit clients.
	walDir        = "pg_wal"
)

// Prepare turns a data directory that holds a snapshot into one that starts at the
// snapshot's LSN, with a slot that keeps all WAL from there for the feed. It must run
// before any program has had the home, since it follows links.
func Prepare(home *pgproc.Home, snapshot schemas.Snapshot, imported bool) (schemas.LogOrigin, error) {
	start, err := control.CleanStartAt(snapshot)
	if err != nil {
		return schemas.LogOrigin{}, err
	}
	origins, err := os.Stat(home.Path(DataDir, conf.OriginsPath))
	if err != nil {
		return schemas.LogOrigin{}, fmt.Errorf("cannot read the data directory: %w", err)
	}
	room := conf.RoomForOrigins(start.Origin.PGVersion, origins.Size())
	slot := filepath.Join(DataDir, "pg_replslot", feed.Slot)
	err = errors.Join(
		makeDir(home, filepath.Dir(slot)),
		makeDir(home, slot),
		writeFile(home, filepath.Join(slot, "state"), control.SlotState(feed.Slot, start.Origin)),
		writeFile(home, filepath.Join(DataDir, "global", "pg_control"), start.Control),
		writeFile(home, defaultsFile, []byte(defaults+room)),
		writeFile(home, rulesFile, []byte(agentRules)),
		writeFile(home, openRulesFile, []byte(agentRules+clientRules(imported))),
	)
	for name, content := range conf.Stock(room) { // For a base backup.
		err = errors.Join(err, writeFile(home, filepath.Join(DataDir, name), content))
	}
	for _, segment := range start.Segments {
		name := filepath.Join(DataDir, walDir, segment.Name)
		err = errors.Join(err, writeFile(home, name, segment.Data), os.Truncate(home.Path(name), int64(start.Origin.SegmentSize)))
	}
	if err != nil {
		return schemas.LogOrigin{}, fmt.Errorf("cannot write the data directory: %w", err)
	}
	return start.Origin, nil
}

func makeDir(home *pgproc.Home, name string) error {
	if err := os.MkdirAll(home.Path(name), 0o700); err != nil {
		return err
	}
	return home.Chown(name)
}

func writeFile(home *pgproc.Home, name string, data []byte) error {
	if err := os.WriteFile(home.Path(name), data, 0o600); err != nil {
		return err
	}
	return home.Chown(name)
}

// NewestSegment returns where the newest file in pg_wal begins. Segments are not
// recycled, so the server writes in that one or, having made it early, in the one before.
func NewestSegment(home *pgproc.Home, segmentSize uint32) (schemas.LSN, error) {
	entries, err := os.ReadDir(home.Path(DataDir, walDir))
	if err != nil {
		return 0, err
	}
	var newest schemas.LSN
	for _, entry := range entries {
		if start, ok := segmentStart(entry.Name(), segmentSize); ok {
			newest = max(newest, start)
		}
	}
	return newest, nil
}

// segmentStart reads a segment's name: three numbers of eight hexadecimal digits each.
//
//	| PostgreSQL's timeline | high half of the LSN | segment within that 4 GiB |
func segmentStart(name string, segmentSize uint32) (schemas.LSN, bool) {
	const digits = 8
	if len(name) != 3*digits {
		return 0, false
	}
	high, errHigh := strconv.ParseUint(name[digits:2*digits], 16, 32)
	segment, errSegment := strconv.ParseUint(name[2*digits:], 16, 32)
	return schemas.LSN(high<<32 + segment*uint64(segmentSize)), errHigh == nil && errSegment == nil
}
