package hash

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// Records16 translates PostgreSQL 16's Hash records.
var Records16 = Records15.With(fields.Translators{opPrune: prune(readPrune16)})

// Records17 translates those of PostgreSQL 17 and 18.
var Records17 = Records16.With(fields.Translators{opSqueeze: squeeze(squeezeTarget17)})

// readPrune16 reads | horizon 4 | count 2 | catalog 1 | pad 1 | slots |.
func readPrune16(rec *wal.Record) (fields.List, error) {
	m := fields.Read(rec.Main)
	_, count, _, _ := m.U32(), m.U16(), m.Bool(), m.U8()
	slots := m.List(int(count))
	return slots, m.Done()
}

// squeezeTarget17 leaves a target that gains neither a tuple nor a link its old LSN.
func squeezeTarget17(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	if s, err := readSqueeze(rec); err != nil || s.count == 0 && !s.targetIsPrevious {
		return w, err
	}
	return squeezeTarget(w, rec, data)
}
