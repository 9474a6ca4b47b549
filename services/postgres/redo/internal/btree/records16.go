package btree

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// Records16 translates the Btree records of PostgreSQL 16 and 17.
var Records16 = Records15.With(fields.Translators{opDelete: roles(deletion16)})

// Records18 translates PostgreSQL 18's, whose redo of VACUUM clears the page's cycle.
var Records18 = Records16.With(fields.Translators{opVacuum: roles(vacuum18)})

// deletion16 reads | horizon 4 | deleted 2 | thinned 2 | catalog 1 |.
func deletion16(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	_, deleted, thinned, _ := m.U32(), m.U16(), m.U16(), m.Bool()
	return w.U8(actRemove).U16(deleted).U16(thinned).Bytes(data), m.Done()
}

// vacuum18 reads | deleted 2 | thinned 2 |.
func vacuum18(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	return w.U8(actRemoveAndEndCycle).U16(m.U16()).U16(m.U16()).Bytes(data), m.Done()
}
