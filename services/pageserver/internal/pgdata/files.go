package pgdata

import (
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/carried"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// firstCarriedKey starts the cluster keys of the files that logical messages carry.
//
//	| end of the record that carried it 8 | content |
const (
	firstCarriedKey = 64
	carriedHeader   = 8
)

func carriedKey(file carried.File) schemas.Key {
	return clusterKey(firstCarriedKey + schemas.BlockNumber(file))
}

// logicalMessage stores the files in a message of the compute agent's. The messages of
// users change nothing.
func (in *Ingest) logicalMessage(rec *wal.Record) error {
	if rec.Op() != logicalMessage {
		return errUnsupported
	}
	message, found := carried.MessageIn(rec.Main)
	if !found {
		return nil
	}
	cluster, failure := readControl(in.out.ctx, in.out.store, in.out.lsn)
	if in.out.fail(failure); failure == nil {
		return in.storeCarried(cluster.Nonce, message)
	}
	return nil
}

func (in *Ingest) storeCarried(nonce [32]byte, message []byte) error {
	files, err := carried.Open(nonce, message)
	for file := range carried.Count {
		if content, ok := files[file]; ok && in.cluster != nil {
			in.out.put(carriedKey(file), kv.Image, append(le.AppendUint64(nil, uint64(in.out.lsn)), content...))
		}
	}
	return err
}

// carriedFiles writes the files that hold at the snapshot's LSN.
func (s *snapshotWriter) carriedFiles() {
	for file := carried.File(0); file < carried.Count && s.err == nil; file++ {
		switch value, err := s.store.Get(s.ctx, nil, carriedKey(file), s.lsn); {
		case errors.Is(err, kv.ErrNotFound):
		case err != nil:
			s.err = err
		case len(value) < carriedHeader:
			s.err = damaged("%s has %d bytes at %s", file.Path(), len(value), s.lsn)
		case file.Lasts() || schemas.LSN(le.Uint64(value)) == s.lsn:
			s.file(file.Path(), value[carriedHeader:])
		}
	}
}
