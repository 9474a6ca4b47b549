package spgist

import (
	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// Records16 translates the SPGist records of PostgreSQL 16 to 18.
var Records16 = Records15.With(fields.Translators{opVacuumRedirect: translator(1, vacuumRedirect16)})

// vacuumRedirect16 reads | count 2 | first of the last placeholders, or 0 2 | horizon 4 | catalog 1 | pad 1 | slots |.
func vacuumRedirect16(s steps, rec *wal.Record, _ uint8) (steps, error) {
	m := fields.Read(rec.Main)
	count, first, _, _, _ := int(m.U16()), m.U16(), m.U32(), m.Bool(), m.U8()
	return s.expire(m.List(count), first), m.Done()
}
