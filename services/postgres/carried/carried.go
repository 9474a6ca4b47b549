// Package carried puts files that PostgreSQL never logs into its log, so that they are
// as durable as a commit, and branch with it. They travel in a logical message:
//
//	| "VRVF" | version 1 | file 1 | length 4 | content | more files | HMAC-SHA256 32 |
//
// Any SQL user may write a logical message. So the HMAC, of all before it, is keyed with
// the cluster's secret: the nonce in pg_control, which no SQL function returns.
package carried

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"

	"github.com/pgvarve/varve/schemas"
)

// File is one of the files that are carried. Stored data depends on the numbers.
type File uint8

// The files.
const (
	Settings File = iota
	Statistics
	Statements
	Count // How many there are.
)

var paths = [Count]string{
	Settings:   "postgresql.auto.conf",
	Statistics: "pg_stat/pgstat.stat",
	Statements: "pg_stat/pg_stat_statements.stat",
}

// Path returns the file's place in a data directory.
func (f File) Path() string { return paths[f] }

// Lasts reports whether the file stays true as the log goes on. The others describe a
// server that has stopped, and hold only until the next record.
func (f File) Lasts() bool { return f == Settings }

// Files is what one message carries.
type Files map[File][]byte

// Prefix is the prefix of the logical messages.
const Prefix = "varve"

const (
	magic      = "VRVF"
	version    = 1
	fileHeader = 1 + 4
)

var le = binary.LittleEndian

// Seal returns the content of a message, as pg_logical_emit_message takes it.
func Seal(nonce [32]byte, files Files) []byte {
	message := append([]byte(magic), version)
	for file := range Count {
		if content, ok := files[file]; ok {
			message = append(le.AppendUint32(append(message, byte(file)), uint32(len(content))), content...)
		}
	}
	return append(message, sign(nonce, message)...)
}

func sign(nonce [32]byte, signed []byte) []byte {
	mac := hmac.New(sha256.New, nonce[:])
	mac.Write(signed)
	return mac.Sum(nil)
}

// Open returns the files in a message, as parts of it. One that Seal did not make for this
// cluster has none, and is no error: a user's message must never stop a timeline.
func Open(nonce [32]byte, message []byte) (Files, error) {
	n := len(message) - sha256.Size
	if n <= len(magic) || !bytes.HasPrefix(message, []byte(magic)) || !hmac.Equal(message[n:], sign(nonce, message[:n])) {
		return nil, nil
	}
	if got := message[len(magic)]; got != version {
		return nil, schemas.Errorf(schemas.CodeBroken, "it carries files in format %d, of a newer release of Varve: upgrade the pageserver", got)
	}
	files := Files{}
	for rest := message[len(magic)+1 : n]; len(rest) > 0; {
		if len(rest) < fileHeader || File(rest[0]) >= Count || int(le.Uint32(rest[1:])) > len(rest)-fileHeader {
			return nil, schemas.Errorf(schemas.CodeBroken, "the files that it carries are malformed; branch from an LSN before it")
		}
		end := fileHeader + int(le.Uint32(rest[1:]))
		files[File(rest[0])], rest = rest[fileHeader:end], rest[end:]
	}
	return files, nil
}

// recordHeader starts the main data of a logical message's record. The prefix follows,
// with a NUL, and then the message.
type recordHeader struct {
	Database      schemas.OID // Logical decoding skips the messages of other databases.
	Transactional bool
	_             [3]byte
	PrefixBytes   uint64
	MessageBytes  uint64
}

const terminatedPrefix = Prefix + "\x00"

// RecordData returns the main data of a record that holds a message, for no database.
func RecordData(message []byte) []byte {
	header := recordHeader{PrefixBytes: uint64(len(terminatedPrefix)), MessageBytes: uint64(len(message))}
	data, _ := binary.Append(nil, le, header) // Only a type without a fixed size fails.
	return append(append(data, terminatedPrefix...), message...)
}

// MessageIn returns the message in a record's main data, if it has this package's prefix.
func MessageIn(data []byte) (message []byte, found bool) {
	return bytes.CutPrefix(data[min(len(data), binary.Size(recordHeader{})):], []byte(terminatedPrefix))
}
