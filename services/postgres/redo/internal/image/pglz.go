package image

import (
	"errors"

	"github.com/pgvarve/varve/services/postgres/redo/internal/fields"
)

// PostgreSQL's own format is groups of a control byte and eight entries. A control bit,
// lowest first, of 0 stands for a literal byte, and of 1 for a match:
//
//	| distance, high: 4 bits | length - 3: 4 bits | distance, low 1 | [more length 1] |
const (
	pglzMinMatch  = 3
	pglzLongMatch = 18 // A match this long has the third byte.
)

var errMatch = errors.New("a match starts before the output")

func unpackPGLZ(dst, src []byte) (int, error) {
	r := fields.Read(src)
	out := 0
	for control := uint(1); r.Len() > 0 && out < len(dst); control >>= 1 {
		if control == 1 {
			control = 1<<8 | uint(r.U8()) // The high bit marks the group's end.
		}
		if control&1 == 0 {
			dst[out] = r.U8()
			out++
			continue
		}
		tag := int(r.U8())
		distance, length := tag>>4<<8|int(r.U8()), tag&0x0F+pglzMinMatch
		if length == pglzLongMatch {
			length += int(r.U8())
		}
		if distance == 0 || distance > out {
			return 0, errMatch
		}
		// A match may overlap its own output. Each copy then doubles the repeated run.
		for from, end := out-distance, min(out+length, len(dst)); out < end; {
			out += copy(dst[out:end], dst[from:out])
		}
	}
	return out, r.Done()
}
