package wal

import (
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

// pageMagics has the number that starts each page of a major version's log.
var pageMagics = [...]uint16{15: 0xD110, 16: 0xD113, 17: 0xD116, 18: 0xD118}

// anyVersion stands for each of those, to a reader that looks only at the framing.
const anyVersion schemas.PGVersion = -1

// magicOf returns 0, which starts no page, for a version that is not known.
func magicOf(version schemas.PGVersion) uint16 {
	if version < 0 || int(version) >= len(pageMagics) {
		return 0
	}
	return pageMagics[version]
}

// versionOf returns anyVersion for a number that is not known.
func versionOf(magic uint16) schemas.PGVersion {
	for version, known := range pageMagics {
		if magic == known && magic != 0 {
			return schemas.PGVersion(version)
		}
	}
	return anyVersion
}

// checkMagic also settles the version of a log that might have been of any.
func (f *framer) checkMagic(at schemas.LSN, magic uint16) error {
	if f.version == anyVersion {
		f.version = versionOf(magic)
	}
	if magic != 0 && magic == magicOf(f.version) {
		return nil
	}
	wanted := "a PostgreSQL that Varve runs"
	if f.version != anyVersion {
		wanted = fmt.Sprint("PostgreSQL ", f.version)
	}
	return schemas.Errorf(schemas.CodeBroken, "the WAL at %s is damaged, or not from %s: a page starts with %#04x; "+
		"check the server's version, or read it from another copy", at, wanted, magic)
}

// laterNames has the record types that came, or got another meaning, after version 15.
var laterNames = [...]struct {
	since schemas.PGVersion
	rmgr  Rmgr
	op    uint8
	name  string
}{
	{17, RmgrXLOG, 0xE0, "CHECKPOINT_REDO"},
	{17, RmgrHeap2, 0x10, "PRUNE_ON_ACCESS"},
	{17, RmgrHeap2, 0x20, "PRUNE_VACUUM_SCAN"},
	{17, RmgrHeap2, 0x30, "PRUNE_VACUUM_CLEANUP"},
}

// opName returns "" for a type that the version does not have.
func opName(version schemas.PGVersion, rmgr Rmgr, op uint8) string {
	name := rmgrs[rmgr].ops[op>>4]
	for _, later := range laterNames {
		if version >= later.since && rmgr == later.rmgr && op == later.op {
			name = later.name
		}
	}
	return name
}
