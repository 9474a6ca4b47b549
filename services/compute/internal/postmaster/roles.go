package postmaster

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/syscat"
)

const maxSuperusers = 64

// role is the start of a row of pg_authid.
type role struct {
	OID                                            schemas.OID
	Name                                           [64]byte
	Super, Inherit, CreateRole, CreateDB, CanLogin bool
}

// Superusers yields the roles that the agent may be able to log in as: first, and then,
// as a user may have renamed or locked that one, the superusers in the file of pg_authid.
// It reads dead rows too, so the caller tries each in turn.
func Superusers(home *pgproc.Home, first string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if !yield(first) {
			return
		}
		tried := []string{first}
		for row := range syscat.Rows(readRoles(home)) {
			var r role
			if _, err := binary.Decode(row.Columns(), binary.LittleEndian, &r); err != nil || !r.Super || !r.CanLogin {
				continue
			}
			name, _, _ := bytes.Cut(r.Name[:], []byte{0})
			if slices.Contains(tried, string(name)) {
				continue
			}
			if tried = append(tried, string(name)); len(tried) > maxSuperusers || !yield(string(name)) {
				return
			}
		}
	}
}

// readRoles returns what it can: the caller reports the refusal of the roles it has tried.
func readRoles(home *pgproc.Home) []byte {
	files, _ := ReadFile(home, "global/"+syscat.MapFile)
	pages, _ := ReadFile(home, "global/"+syscat.FileOf(files, syscat.Roles))
	return pages
}
