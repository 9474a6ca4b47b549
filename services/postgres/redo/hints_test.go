package redo_test

import (
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

// falseHint describes a hint that redo's page has and the server's lacks, if any. The
// mask hides hints both ways, but only a missing one is harmless: an endpoint trusts
// those it finds, so a stale "xmax is invalid" revives a row, and a dead mark loses one.
// The pages must be equal when masked.
func falseHint(got, want []byte) string {
	const (
		upperAt, specialAt, tupleStatusAt = 14, 16, 20
		pointerSize, stateShift, normal   = 4, 15, 1
		tupleHints                        = 0x0F20 // Of xmin, of xmax, and that the command id is a pair.
	)
	lower, upper, special := int(le.Uint16(got[lowerAt:])), le.Uint16(got[upperAt:]), le.Uint16(got[specialAt:])
	if upper == special {
		return "" // With no items, what follows the header need not be line pointers.
	}
	for at := pageHeaderSize; at < lower; at += pointerSize {
		slot, pointer := (at-pageHeaderSize)/pointerSize+1, le.Uint32(got[at:])
		state, wantState := pointer>>stateShift&3, le.Uint32(want[at:])>>stateShift&3
		if state != normal && state != wantState {
			return fmt.Sprintf("slot %d has the state %d, and on the server %d", slot, state, wantState)
		}
		if state != normal || special != schemas.PageSize {
			continue
		}
		statusAt := pointer&(1<<stateShift-1) + tupleStatusAt
		if extra := le.Uint16(got[statusAt:]) &^ le.Uint16(want[statusAt:]) & tupleHints; extra != 0 {
			return fmt.Sprintf("the tuple in slot %d has the hints %#04x, which the server's lacks", slot, extra)
		}
	}
	return ""
}
