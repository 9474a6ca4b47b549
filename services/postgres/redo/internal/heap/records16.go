package heap

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// MoreRecords16 translates PostgreSQL 16's Heap2 records. Its Heap records are 15's.
// Several now say whether the table is a catalog, which only a standby needs.
var MoreRecords16 = MoreRecords15.With(fields.Translators{
	opPrune:  onlyBlock(translatePrune16),
	opFreeze: onlyBlock(translateFreeze16),
})

// A plan says how to freeze a number of tuples, whose slots come later in the record.
//
//	| xmax 4 | shape 2 | status 2 | manner 1 | pad 1 | tuples 2 |
const (
	planHeaderSize = 9
	planSize       = 12
)

// translatePrune16 reads | horizon 4 | redirects 2 | dead 2 | catalog 1 |.
func translatePrune16(w fields.Writer, rec *wal.Record, slots []byte) (fields.Writer, error) {
	m := fields.Read(rec.Main)
	_, redirects, dead, _ := m.Bytes(horizonSize), m.U16(), m.U16(), m.Bool()
	return w.U8(actPrune).U16(redirects).U16(dead).Bytes(slots), m.Done()
}

// translateFreeze16 reads | horizon 4 | plans 2 | catalog 1 |. The data is | plans | slots |.
func translateFreeze16(w fields.Writer, rec *wal.Record, data []byte) (fields.Writer, error) {
	m, d := fields.Read(rec.Main), fields.Read(data)
	_, count, _ := m.Bytes(horizonSize), int(m.U16()), m.Bool()
	w = appendPlans(w, d.Bytes(count*planSize), &d)
	return w.U8(actFlagsOnly), errors.Join(m.Done(), d.Done())
}

// appendPlans appends an actFreezeGroups but for the action that follows it, and takes
// the slots of each plan in turn.
func appendPlans(w fields.Writer, plans []byte, slots *fields.Reader) fields.Writer {
	w = w.U8(actFreezeGroups).U16(uint16(len(plans) / planSize))
	for p := fields.Read(plans); p.Len() > 0; {
		header, _, tuples := p.Bytes(planHeaderSize), p.U8(), p.U16()
		w = w.Bytes(header).U16(tuples).Bytes(slots.List(int(tuples)))
	}
	return w
}
