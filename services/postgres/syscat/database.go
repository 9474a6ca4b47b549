package syscat

import "github.com/pgvarve/varve/schemas"

// The providers of a database's collation that depend on the machine.
const (
	ProviderLibc = 'c'
	ProviderICU  = 'i'
)

// Database is a row of pg_database.
type Database struct {
	Name             string
	Provider         byte
	Template, Open   bool
	Collate, CType   string
	Locale           string // For a provider other than the C library.
	CollationVersion string
}

// Where the columns of a row of pg_database start, in every version.
const (
	providerAt = 76
	templateAt = 77
	openAt     = 78
	textsAt    = 96
)

// ReadDatabases returns the live rows of pg_database.
func ReadDatabases(pages []byte, version schemas.PGVersion) (all []Database) {
	for row := range Rows(pages) {
		data := row.Columns()
		if !row.Live() || len(data) < textsAt {
			continue
		}
		db := Database{Name: nameIn(data), Provider: data[providerAt], Template: data[templateAt] != 0, Open: data[openAt] != 0}
		column, texts := 11, []*string{&db.Collate, &db.CType, &db.Locale, &db.CollationVersion}
		if version >= 16 { // It adds ICU's rules.
			texts = []*string{&db.Collate, &db.CType, &db.Locale, new(string), &db.CollationVersion}
		}
		if version >= 17 { // It adds a flag, in what was padding.
			column++
		}
		at := textsAt
		for i, text := range texts {
			if !row.isNull(column + i) {
				*text, at = readText(data, at)
			}
		}
		all = append(all, db)
	}
	return all
}

// readText reads a value with a header of one byte, or an aligned one of four. It gives
// nothing for one that is compressed or kept elsewhere, nor for any after it.
func readText(data []byte, at int) (text string, next int) {
	var header, size int
	if aligned := (at + 3) &^ 3; at < len(data) && data[at]&1 != 0 {
		header, size = 1, int(data[at]>>1)
	} else if at = aligned; at+4 <= len(data) && data[at]&3 == 0 {
		header, size = 4, int(le.Uint32(data[at:])>>2)
	}
	if header == 0 || size < header || at+size > len(data) {
		return "", len(data)
	}
	return string(data[at+header : at+size]), at + size
}
