package walstore

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

// Control files, tombstones and the identity are replaced whole, and share one big-endian envelope,
// whose checksum covers all before it:
//
//	| magic 8 | version 4 | body | CRC-32C 4 |
//
// The body of a control file is
//
//	| node 4 | tenant 16 | timeline 16 | start 8 | system id 8 | segment size 4 | PostgreSQL 4 |
//	| term 8 | voted for 8 | commit 8 | configuration | term history |
//	| horizon 8 | oldest 8 | local 8 | offloaded 8 | partial's end 8 | partial's nonce 8 | evicted 1 |
const (
	controlName   = "control"
	controlMagic  = "VarveCtl"
	formatVersion = 1
	checksumSize  = 4
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Control is all that a safekeeper stores of a timeline beside its WAL.
type Control struct {
	Node     schemas.NodeID // A copy of a folder must not vote as a second node.
	Timeline schemas.TimelineRef
	Origin   schemas.LogOrigin
	State    consensus.State
	Horizon  schemas.LSN // Nobody needs the WAL before it. It may be past the log's end.
	Extent
}

// Extent says where a log's bytes are. None of its LSNs is past the stored commit LSN,
// and Oldest is the lowest.
type Extent struct {
	Oldest    schemas.LSN // All before it is pruned. The origin, or a segment's start.
	Local     schemas.LSN // The files hold the log from here on. All before it is only in the object store.
	Offloaded schemas.LSN // The store holds whole segments up to here. The origin, or a segment's start.
	Partial   Partial
	Evicted   bool // There is no file, and the log ends at Local.
}

// Partial names this member's object with the log from Offloaded to End. Zero is none.
type Partial struct {
	End   schemas.LSN
	Nonce uint64 // No key is used twice, so a deletion that lands late hits nothing.
}

// ExtentFrom returns the Extent of a log that is all in its files.
func ExtentFrom(oldest schemas.LSN) Extent {
	return Extent{Oldest: oldest, Local: oldest, Offloaded: oldest}
}

// WriteControl atomically replaces the control file in dir.
func WriteControl(dir string, c Control) error {
	body := be.AppendUint32(nil, uint32(c.Node))
	body = append(append(body, c.Timeline.Tenant[:]...), c.Timeline.Timeline[:]...)
	body = protocol.AppendState(protocol.AppendOrigin(body, c.Origin), c.State)
	for _, lsn := range []schemas.LSN{c.Horizon, c.Oldest, c.Local, c.Offloaded, c.Partial.End} {
		body = be.AppendUint64(body, uint64(lsn))
	}
	body = appendFlag(be.AppendUint64(body, c.Partial.Nonce), c.Evicted)
	return writeSealed(filepath.Join(dir, controlName), controlMagic, body)
}

func readControl(dir string) (Control, error) {
	f, err := readSealed(filepath.Join(dir, controlName), controlMagic)
	if err != nil {
		return Control{}, err
	}
	c := Control{
		Node:     schemas.NodeID(f.Uint32()),
		Timeline: schemas.TimelineRef{Tenant: f.ID(), Timeline: f.ID()},
		Origin:   protocol.ReadOrigin(&f),
		State:    protocol.ReadState(&f),
		Horizon:  schemas.LSN(f.Uint64()),
		Extent: Extent{
			Oldest: schemas.LSN(f.Uint64()), Local: schemas.LSN(f.Uint64()), Offloaded: schemas.LSN(f.Uint64()),
			Partial: Partial{End: schemas.LSN(f.Uint64()), Nonce: f.Uint64()}, Evicted: f.Uint8() != 0,
		},
	}
	return c, f.Err()
}

func appendFlag(buf []byte, flag bool) []byte {
	if flag {
		return append(buf, 1)
	}
	return append(buf, 0)
}

func writeSealed(path, magic string, body []byte) error {
	data := append(be.AppendUint32([]byte(magic), formatVersion), body...)
	data = be.AppendUint32(data, crc32.Checksum(data, castagnoli))
	return diskFailure(filepath.Dir(path), durable.WriteFile(path, data, filePerm))
}

func readSealed(path, magic string) (wire.Fields, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return wire.Fields{}, err
	}
	covered := max(len(data)-checksumSize, 0)
	f, sum := wire.NewFields(data[:covered]), wire.NewFields(data[covered:])
	if string(f.Bytes(len(magic))) != magic || sum.Uint32() != crc32.Checksum(data[:covered], castagnoli) {
		return f, schemas.Errorf(schemas.CodeBroken, "%s is damaged: check the disk, and move the timeline off this safekeeper with `varve migrate`, or replace the safekeeper", path)
	}
	if version := f.Uint32(); version != formatVersion {
		return f, schemas.Errorf(schemas.CodeBroken, "%s has format %d, and this release reads %d: upgrade Varve", path, version, formatVersion)
	}
	return f, nil
}
