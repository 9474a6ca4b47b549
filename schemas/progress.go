package schemas

import (
	"fmt"
	"math"
	"strings"
)

// UnitBytes is the unit that is shown in KiB, MiB and so on.
const UnitBytes = "bytes"

// Progress is how far an operation, or one of its steps, has come.
type Progress struct {
	Done  int64  `json:"done"`
	Total int64  `json:"total,omitempty" doc:"Left out while it is not known"`
	Unit  string `json:"unit" doc:"What is counted, such as partitions or bytes"`
}

// Percent is from 0 to 100, and 0 while the total is not known.
func (p Progress) Percent() int {
	if p.Total <= 0 {
		return 0
	}
	return int(min(max(100*float64(p.Done)/float64(p.Total), 0), 100))
}

// String reads as "3 of 8 partitions", or as "3 partitions" while the total is not known.
func (p Progress) String() string {
	switch {
	case p.Unit == UnitBytes && p.Total > 0:
		return RoughSize(p.Done) + " of " + RoughSize(p.Total)
	case p.Unit == UnitBytes:
		return RoughSize(p.Done)
	case p.Total > 0:
		return fmt.Sprintf("%d of %d %s", p.Done, p.Total, p.Unit)
	}
	return fmt.Sprintf("%d %s", p.Done, p.Unit)
}

// Bar draws the share that is done, in so many characters.
func (p Progress) Bar(width int) string {
	filled := width * p.Percent() / 100
	return strings.Repeat("█", filled) + strings.Repeat("░", width-filled)
}

// RoughSize writes a number of bytes to one decimal place.
func RoughSize(size int64) string {
	units := []string{"KiB", "MiB", "GiB", "TiB"}
	if size < 1024 {
		return fmt.Sprint(size, " B")
	}
	power := min(int(math.Log2(float64(size)))/10, len(units))
	return fmt.Sprintf("%.1f %s", math.Ldexp(float64(size), -10*power), units[power-1])
}
