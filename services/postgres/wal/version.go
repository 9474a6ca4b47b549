package wal

import "github.com/pgvarve/varve/schemas"

// The one release whose log this package reads and writes, and the number that starts
// each of its pages. Every major release has another.
const (
	release   schemas.PGVersion = 15
	pageMagic uint16            = 0xD110
)
