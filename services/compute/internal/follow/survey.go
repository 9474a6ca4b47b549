package follow

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"regexp"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/syscat"
)

// maxListed bounds the warnings of one kind.
const maxListed = 10

// sharedFiles holds the small files of the folder global, by name. They tell a role that
// may run no SQL what it needs to know.
type sharedFiles map[string][]byte

func (f sharedFiles) catalog(oid schemas.OID) []byte { return f[syscat.FileOf(f[syscat.MapFile], oid)] }

func (f sharedFiles) databases(version schemas.PGVersion) []syscat.Database {
	return syscat.ReadDatabases(f.catalog(syscat.Databases), version)
}

// chooseDatabase returns the one for URLs: the one that was asked for, else the usual one,
// else any that takes connections.
func chooseDatabase(all []syscat.Database, asked string) string {
	open := slices.DeleteFunc(slices.Clone(all), func(db syscat.Database) bool { return !db.Open })
	if len(open) == 0 {
		return cmp.Or(asked, schemas.DefaultDatabase)
	}
	rank := func(db syscat.Database) int {
		return slices.Index([]bool{db.Name == asked, db.Name == schemas.DefaultDatabase, !db.Template, true}, true)
	}
	return slices.MinFunc(open, func(a, b syscat.Database) int { return cmp.Or(rank(a)-rank(b), cmp.Compare(a.Name, b.Name)) }).Name
}

var optsOut = regexp.MustCompile(`(?i)synchronous_commit=(off|local|false|no|0)`)

func (f sharedFiles) warnings() (warnings []string) {
	roles, databases := syscat.Names(f.catalog(syscat.Roles)), syscat.Names(f.catalog(syscat.Databases))
	for row := range syscat.Rows(f.catalog(syscat.RoleSettings)) {
		var of struct{ Database, Role schemas.OID }
		_, err := binary.Decode(row.Columns(), binary.LittleEndian, &of)
		match := optsOut.Find(row.Columns())
		if err != nil || match == nil || !row.Live() {
			continue
		}
		who := "every role"
		switch {
		case of.Role != 0 && of.Database != 0:
			who = fmt.Sprintf("the role %q in the database %q", roles[of.Role], databases[of.Database])
		case of.Role != 0:
			who = fmt.Sprintf("the role %q", roles[of.Role])
		case of.Database != 0:
			who = fmt.Sprintf("the database %q", databases[of.Database])
		}
		warnings = append(warnings, fmt.Sprintf("%s has %s, so on a branch a crash can lose its last commits: reset that setting there", who, match))
	}
	if warnings = bounded(warnings); slices.ContainsFunc(slices.Collect(syscat.Rows(f.catalog(syscat.Subscriptions))), syscat.Row.Live) {
		warnings = append(warnings, "the source has subscriptions, which run on no branch until the tenant's source_subscriptions is set")
	}
	return warnings
}

func bounded(warnings []string) []string {
	if len(warnings) <= maxListed {
		return warnings
	}
	return append(warnings[:maxListed], fmt.Sprintf("and %d more of that kind", len(warnings)-maxListed))
}
