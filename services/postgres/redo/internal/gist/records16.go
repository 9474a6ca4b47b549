package gist

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// Records16 translates the Gist records of PostgreSQL 16 to 18.
var Records16 = Records15.With(fields.Translators{opPrune: roles(pruned16)})

// pruned16 reads | horizon 4 | count 2 | catalog 1 | pad 1 | slots |.
func pruned16(w fields.Writer, rec *wal.Record, _ []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	_, count, _, _ := m.U32(), m.U16(), m.Bool(), m.U8()
	return w.U8(actPrune).Bytes(m.List(int(count))), m.Done()
}
