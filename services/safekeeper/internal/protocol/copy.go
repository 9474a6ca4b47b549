package protocol

import (
	"hash/crc32"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Snapshot opens a copy. Pieces follow, with the WAL from From to Flush.
type Snapshot struct {
	consensus.Copy
	Origin        schemas.LogOrigin
	From, Horizon schemas.LSN
}

// AppendSnapshot appends a Snapshot frame.
func AppendSnapshot(buf []byte, s Snapshot) []byte {
	frame := AppendOrigin(wire.Begin(buf, typeSnapshot), s.Origin)
	return wire.Finish(AppendState(append64(append64(append64(frame, s.Horizon), s.From), s.Flush), s.State), len(buf))
}

// ReadSnapshot reads a Snapshot frame.
func ReadSnapshot(frames *wire.Reader) (s Snapshot, err error) {
	_, f, err := next(frames, typeSnapshot, typeSnapshot)
	if err != nil {
		return s, err
	}
	s.Origin, s.Horizon = ReadOrigin(&f), schemas.LSN(f.Uint64())
	s.From, s.Flush, s.State = schemas.LSN(f.Uint64()), schemas.LSN(f.Uint64()), ReadState(&f)
	return s, f.Err()
}

// AppendPiece appends a Piece frame. It needs a checksum of its own, because a pruned
// log begins within a record.
func AppendPiece(buf, wal []byte) []byte {
	return wire.Finish(append(append32(wire.Begin(buf, typePiece), crc32.Checksum(wal, castagnoli)), wal...), len(buf))
}

// ReadPiece reads a Piece frame. The WAL is valid until the next read.
func ReadPiece(frames *wire.Reader) ([]byte, error) {
	_, f, err := next(frames, typePiece, typePiece)
	if err != nil {
		return nil, err
	}
	if sum, wal := f.Uint32(), f.Rest(); f.Err() == nil && sum == crc32.Checksum(wal, castagnoli) {
		return wal, nil
	}
	return nil, schemas.Errorf(schemas.CodeUnavailable, "WAL was damaged on its way from a peer: check the network")
}

// AppendOrigin appends origin. Control files and offloaded objects hold the same layout.
//
//	| start 8 | system id 8 | segment size 4 | PostgreSQL 4 |
func AppendOrigin(buf []byte, origin schemas.LogOrigin) []byte {
	return append32(append32(append64(append64(buf, origin.Start), origin.SystemID), origin.SegmentSize), uint32(origin.PGVersion))
}

// ReadOrigin reads what AppendOrigin wrote.
func ReadOrigin(f *wire.Fields) schemas.LogOrigin {
	return schemas.LogOrigin{
		Start: schemas.LSN(f.Uint64()), SystemID: f.Uint64(), SegmentSize: f.Uint32(), PGVersion: schemas.PGVersion(f.Uint32()),
	}
}

// AppendState appends an acceptor's state. Control files hold the same layout.
//
//	| term 8 | voted for 8 | commit 8 | configuration | term history |
func AppendState(buf []byte, s consensus.State) []byte {
	buf = append64(append64(append64(buf, s.Term), s.VotedFor), s.Commit)
	return AppendHistory(AppendConfiguration(buf, s.Conf), s.History)
}

// ReadState reads what AppendState wrote.
func ReadState(f *wire.Fields) consensus.State {
	return consensus.State{
		Term: schemas.Term(f.Uint64()), VotedFor: consensus.ProposerID(f.Uint64()), Commit: schemas.LSN(f.Uint64()),
		Conf: ReadConfiguration(f), History: ReadHistory(f),
	}
}
