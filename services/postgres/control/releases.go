package control

import (
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// release is all that differs by major version in this package's files. The fields that
// 16 and 17 added to a checkpoint and a slot took the place of padding, or of zeros.
type release struct {
	version        schemas.PGVersion
	format         uint32 // Of pg_control.
	catalogVersion uint32
	slotFormat     uint32
}

var releases = [...]release{
	{version: 15, format: 1300, catalogVersion: 202209061, slotFormat: 2},
	{version: 16, format: 1300, catalogVersion: 202307071, slotFormat: 3},
	{version: 17, format: 1700, catalogVersion: 202406281, slotFormat: 5},
	{version: 18, format: 1800, catalogVersion: 202506291, slotFormat: 5},
}

// releaseWhere returns zeros if none matches.
func releaseWhere(matches func(release) bool) release {
	if i := slices.IndexFunc(releases[:], matches); i >= 0 {
		return releases[i]
	}
	return release{}
}

// Version returns the major version of a cluster that Parse has accepted.
func (f *File) Version() schemas.PGVersion {
	return releaseWhere(func(r release) bool { return r.format == f.FormatVersion && r.catalogVersion == f.CatalogVersion }).version
}

// File has the layout of wideFormat. An older one lacks the byte at charSignAt, and so
// too the padding at the end.
const (
	wideFormat = 1800
	formatAt   = 8
	charSignAt = 256
	narrowSize = 288
	wideSize   = 292
)

// fieldsSize returns how many bytes of a file come before its checksum.
func fieldsSize(format uint32) int {
	if format < wideFormat {
		return narrowSize
	}
	return wideSize
}

// widen turns the fields of any format into those of File.
func widen(fields []byte) []byte {
	if len(fields) == wideSize {
		return fields
	}
	return slices.Concat(fields[:charSignAt], []byte{0}, fields[charSignAt:], make([]byte, wideSize-narrowSize-1))
}

// narrow undoes that, in place.
func narrow(fields []byte, format uint32) []byte {
	if fieldsSize(format) == wideSize {
		return fields
	}
	return slices.Delete(fields, charSignAt, charSignAt+1)[:narrowSize]
}
