package wal

import "github.com/pgvarve/varve/schemas"

// decodedVersion is the release whose records a Decoder understands.
const decodedVersion schemas.PGVersion = 15

// releases holds all that differs between releases in how the log is framed.
var releases = [...]struct {
	version schemas.PGVersion
	magic   uint16
}{
	{15, 0xD110},
	{16, 0xD113},
	{17, 0xD116},
	{18, 0xD118},
}

// magicOf returns the number that starts a release's pages. An unknown release gets
// decodedVersion's, which its server then refuses.
func magicOf(version schemas.PGVersion) uint16 {
	for _, r := range releases {
		if r.version == version {
			return r.magic
		}
	}
	return magicOf(decodedVersion)
}

// versionOf returns the release whose pages start with magic, or 0.
func versionOf(magic uint16) schemas.PGVersion {
	for _, r := range releases {
		if r.magic == magic {
			return r.version
		}
	}
	return 0
}
