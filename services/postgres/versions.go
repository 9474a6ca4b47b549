// Package postgres lists the major versions of PostgreSQL whose formats the packages
// below it know. Each of those keeps what differs by version in one table.
package postgres

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// DefaultVersion is that of a tenant that asks for none.
const DefaultVersion schemas.PGVersion = 15

// Versions returns them all, oldest first.
func Versions() []schemas.PGVersion { return []schemas.PGVersion{15, 16, 17, 18} }

// CheckVersion refuses any other.
func CheckVersion(version schemas.PGVersion) error {
	if !slices.Contains(Versions(), version) {
		return schemas.Errorf(schemas.CodeInvalid, "Varve cannot run PostgreSQL %d: choose from %v", version, Versions())
	}
	return nil
}
