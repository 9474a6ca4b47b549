package catalog

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// Resolve returns the LSN at which to branch or export the timeline, as verb says: at, if
// that lies in its history, or its head if at is nil. head must ask the timeline's compute
// agent, for safekeepers and pageservers both trail what clients were told.
func (t Timeline) Resolve(verb string, at *schemas.LSN, head func(want schemas.LSN) (schemas.LSN, error)) (schemas.LSN, error) {
	if at == nil {
		return head(0)
	}
	if *at < t.Origin.Start {
		next := "give a later LSN"
		if t.Parent != nil {
			next += ", or name its parent instead"
		}
		return 0, schemas.Errorf(schemas.CodeInvalid, "cannot %s %s at %s: its history starts at %s; %s", verb, t.Name, *at, t.Origin.Start, next)
	}
	end, err := head(*at)
	if err != nil {
		return 0, err
	}
	// When the log ends at a page's edge, PostgreSQL's insert position is past the next page's header.
	if *at > wal.RecordStart(end, t.Origin.SegmentSize) {
		return 0, schemas.Errorf(schemas.CodeInvalid,
			"cannot %s %s at %s, which is past its head, %s: give an earlier LSN, or none for the head", verb, t.Name, *at, end)
	}
	return min(*at, end), nil
}
