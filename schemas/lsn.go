package schemas

import (
	"fmt"
	"strconv"
	"strings"
)

// LSN is a byte position in a timeline's WAL. A record is known by its end, which
// is what PostgreSQL stamps on a page, so the state "at" an LSN includes every
// record that ends at or before it.
type LSN uint64

// ParseLSN reads an LSN as PostgreSQL prints it, such as 0/16B3748.
func ParseLSN(s string) (LSN, error) {
	high, low, _ := strings.Cut(strings.TrimSpace(s), "/")
	h, errHigh := strconv.ParseUint(high, 16, 32)
	l, errLow := strconv.ParseUint(low, 16, 32)
	if errHigh != nil || errLow != nil {
		return 0, Errorf(CodeInvalid, "%q is not an LSN: write it as pg_current_wal_lsn() prints it, such as 0/16B3748", s)
	}
	return LSN(h<<32 | l), nil
}

func (l LSN) String() string { return fmt.Sprintf("%X/%X", uint64(l)>>32, uint64(l)&0xFFFFFFFF) }

// MarshalText implements encoding.TextMarshaler.
func (l LSN) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *LSN) UnmarshalText(text []byte) (err error) {
	*l, err = ParseLSN(string(text))
	return err
}
