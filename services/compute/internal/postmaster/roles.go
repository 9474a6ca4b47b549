package postmaster

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
)

const (
	rolesCatalog  = 1260 // pg_authid
	maxSuperusers = 64

	// A heap page, and a tuple on it:
	//
	//	| 12 | end of the pointers 2 | 10 | pointers: offset 15 bits, state 2, length 15 |
	//	| 22 | start of the columns 1 |
	pointersEndAt  = 12
	pointersAt     = 24
	pointerSize    = 4
	offsetBits     = 15
	pointerInUse   = 1
	columnsStartAt = 22
)

var le = binary.LittleEndian

// relationMap is the start of pg_filenode.map.
type relationMap struct {
	Magic, Count uint32
	Entries      [62]struct{ Catalog, File schemas.OID }
}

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
		for row := range rows(readRoles(home)) {
			var r role
			if _, err := binary.Decode(row, le, &r); err != nil || !r.Super || !r.CanLogin {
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
func readRoles(home *pgproc.Home) (pages []byte) {
	var files relationMap
	content, _ := ReadFile(home, "global/pg_filenode.map")
	_, _ = binary.Decode(content, le, &files)
	for _, entry := range files.Entries {
		if entry.Catalog == rolesCatalog {
			pages, _ = ReadFile(home, fmt.Sprint("global/", entry.File))
		}
	}
	return pages
}

// rows yields each tuple's columns, and the rest of its page.
func rows(pages []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for page := range slices.Chunk(pages[:len(pages)-len(pages)%schemas.PageSize], schemas.PageSize) {
			end := min(int(le.Uint16(page[pointersEndAt:])), len(page))
			for at := pointersAt; at+pointerSize <= end; at += pointerSize {
				pointer := le.Uint32(page[at:])
				offset, state := int(pointer&(1<<offsetBits-1)), pointer>>offsetBits&3
				if state != pointerInUse || offset+columnsStartAt >= len(page) {
					continue
				}
				if !yield(page[min(offset+int(page[offset+columnsStartAt]), len(page)):]) {
					return
				}
			}
		}
	}
}
