package schemas

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

// clockSkew is how far ahead of ours the clock that a time was read from may be.
const clockSkew = time.Second

// Point is a place in a branch's history: a time or, if that is zero, an LSN.
type Point struct {
	LSN  LSN
	Time time.Time
}

// unixTime is what `date +%s` prints, or `date -d` takes.
var unixTime = regexp.MustCompile(`^@?(\d{10})$`)

// ParsePoint reads an LSN, an age such as 10m, or a timestamp as PostgreSQL, RFC 3339
// or date(1) prints it. A timestamp with no zone is in local, and is refused if local
// is nil. So is one that is after now, or that could mean two instants.
func ParsePoint(text string, now time.Time, local *time.Location) (Point, error) {
	if lsn, err := ParseLSN(text); err == nil {
		return Point{LSN: lsn}, nil
	}
	instant, err := parseInstant(strings.TrimSpace(text), now, local)
	switch {
	case err != nil:
		return Point{}, err
	case instant.After(now.Add(clockSkew)):
		return Point{}, Errorf(CodeInvalid, "%q is %s, which is in the future: it is now %s", text, FormatTime(instant), FormatTime(now.Truncate(time.Second)))
	case instant.Unix() <= 0:
		return Point{}, Errorf(CodeInvalid, "%q is before 1970, where no history starts: `varve branch show` gives the oldest time", text)
	}
	// Commits are stamped in microseconds.
	return Point{Time: instant.Truncate(time.Microsecond).UTC()}, nil
}

func parseInstant(text string, now time.Time, local *time.Location) (time.Time, error) {
	if strings.EqualFold(text, "now") {
		return now, nil
	}
	if match := unixTime.FindStringSubmatch(text); match != nil {
		seconds, err := strconv.ParseInt(match[1], 10, 64)
		return time.Unix(seconds, 0), err
	}
	if age, err := ParseDuration(strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(text), "-"), "ago")); err == nil && age > 0 {
		return now.Add(-age), nil
	}
	return parseTimestamp(text, local)
}

// FormatTime writes an instant in UTC, as RFC 3339 does.
func FormatTime(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

func (p Point) String() string {
	if p.Time.IsZero() {
		return p.LSN.String()
	}
	return FormatTime(p.Time)
}

// MarshalText implements encoding.TextMarshaler.
func (p Point) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads only what MarshalText writes, and so needs no clock.
func (p *Point) UnmarshalText(text []byte) error {
	*p = Point{}
	if p.LSN.UnmarshalText(text) != nil && p.Time.UnmarshalText(text) != nil {
		return Errorf(CodeInvalid, "%q is not an LSN or a time: write one such as 0/16B3748 or 2026-03-04T11:20:07Z", text)
	}
	return nil
}
