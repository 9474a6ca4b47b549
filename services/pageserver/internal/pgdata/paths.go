package pgdata

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/control"
)

const (
	defaultTablespace = 1663
	globalTablespace  = 1664
	blocksPerFile     = 1 << 30 / schemas.PageSize

	controlPath    = "global/pg_control"
	relMapFile     = "pg_filenode.map"
	versionFile    = "PG_VERSION"
	twoPhaseFolder = "pg_twophase"
)

var forkSuffixes = []string{schemas.ForkMain: "", schemas.ForkFreeSpace: "_fsm", schemas.ForkVisibility: "_vm", schemas.ForkInit: "_init"}

// fixedFolders are those that every data directory needs, parents first.
var fixedFolders = []string{
	"base", "pg_commit_ts", "pg_dynshmem", "pg_logical", "pg_logical/mappings", "pg_logical/snapshots",
	"pg_multixact", "pg_multixact/members", "pg_multixact/offsets", "pg_notify", "pg_replslot", "pg_serial",
	"pg_snapshots", "pg_stat", "pg_stat_tmp", "pg_subtrans", "pg_tblspc", twoPhaseFolder, "pg_xact",
}

// releaseFolder is the one folder inside each tablespace.
func releaseFolder(file *control.File) string {
	return fmt.Sprintf("PG_%d_%d", file.Version(), file.CatalogVersion)
}

func (d database) path(release string) string {
	switch d.tablespace {
	case globalTablespace:
		return "global"
	case defaultTablespace:
		return fmt.Sprintf("base/%d", d.oid)
	}
	return fmt.Sprintf("pg_tblspc/%d/%s/%d", d.tablespace, release, d.oid)
}

var (
	databasePattern   = regexp.MustCompile(`^(?:global|base/(\d+)|pg_tblspc/(\d+)/PG_\d+_\d+/(\d+))$`)
	tablespacePattern = regexp.MustCompile(`^pg_tblspc/(\d+)$`)
	relationPattern   = regexp.MustCompile(`^(\d+)(_fsm|_vm|_init)?(?:\.(\d+))?$`)
)

func parseNumber(digits string, base int) (uint32, bool) {
	n, err := strconv.ParseUint(digits, base, 32)
	return uint32(n), err == nil
}

func parseDatabasePath(folder string) (database, bool) {
	match := databasePattern.FindStringSubmatch(folder)
	if match == nil {
		return database{}, false
	}
	inBase, tablespaceDigits, inTablespace := match[1], match[2], match[3]
	if oid, ok := parseNumber(inBase, 10); ok {
		return database{defaultTablespace, schemas.OID(oid)}, true
	}
	tablespace, okTablespace := parseNumber(tablespaceDigits, 10)
	if oid, ok := parseNumber(inTablespace, 10); ok && okTablespace {
		return database{schemas.OID(tablespace), schemas.OID(oid)}, true
	}
	return database{tablespace: globalTablespace}, folder == "global"
}

// parseRelationName reads a name such as 16384_vm.2. A temporary relation's does not match.
func parseRelationName(db database, name string) (rel schemas.RelTag, file uint32, ok bool) {
	match := relationPattern.FindStringSubmatch(name)
	if match == nil {
		return rel, 0, false
	}
	number, okNumber := parseNumber(match[1], 10)
	file, okFile := parseNumber("0"+match[3], 10)
	rel = schemas.RelTag{Tablespace: db.tablespace, Database: db.oid, Relation: schemas.OID(number)}
	return withFork(rel, schemas.Fork(slices.Index(forkSuffixes, match[2]))), file, okNumber && okFile
}
