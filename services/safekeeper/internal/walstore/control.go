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

// Control files and tombstones are replaced whole, and share one big-endian envelope,
// whose checksum covers all before it:
//
//	| magic 8 | version 4 | body | CRC-32C 4 |
//
// The body of a control file is
//
//	| node 4 | tenant 16 | timeline 16 | start 8 | system id 8 | segment size 4 | PostgreSQL 4 |
//	| term 8 | voted for 8 | commit 8 | configuration | term history |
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
}

// WriteControl atomically replaces the control file in dir.
func WriteControl(dir string, c Control) error {
	body := be.AppendUint32(nil, uint32(c.Node))
	body = append(append(body, c.Timeline.Tenant[:]...), c.Timeline.Timeline[:]...)
	body = be.AppendUint64(body, uint64(c.Origin.Start))
	body = be.AppendUint64(body, c.Origin.SystemID)
	body = be.AppendUint32(body, c.Origin.SegmentSize)
	body = be.AppendUint32(body, uint32(c.Origin.PGVersion))
	body = be.AppendUint64(body, uint64(c.State.Term))
	body = be.AppendUint64(body, uint64(c.State.VotedFor))
	body = be.AppendUint64(body, uint64(c.State.Commit))
	body = protocol.AppendHistory(protocol.AppendConfiguration(body, c.State.Conf), c.State.History)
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
		Origin: schemas.LogOrigin{
			Start: schemas.LSN(f.Uint64()), SystemID: f.Uint64(), SegmentSize: f.Uint32(), PGVersion: schemas.PGVersion(f.Uint32()),
		},
		State: consensus.State{
			Term: schemas.Term(f.Uint64()), VotedFor: consensus.ProposerID(f.Uint64()), Commit: schemas.LSN(f.Uint64()),
			Conf: protocol.ReadConfiguration(&f), History: protocol.ReadHistory(&f),
		},
	}
	return c, f.Err()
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
		return f, schemas.Errorf(schemas.CodeBroken, "%s is damaged: check the disk, and replace this safekeeper", path)
	}
	if version := f.Uint32(); version != formatVersion {
		return f, schemas.Errorf(schemas.CodeBroken, "%s has format %d, and this release reads %d: upgrade Varve", path, version, formatVersion)
	}
	return f, nil
}
