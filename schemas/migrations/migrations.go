// Package migrations holds the catalog's schema, as goose migrations.
package migrations

import "embed"

// Files are the migrations. One that has been released is never edited.
//
//go:embed *.sql
var Files embed.FS
