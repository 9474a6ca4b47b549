package schemas

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strings"
	"time"
)

const day = 24 * time.Hour

var (
	// quantity is a number and the unit after it.
	quantity = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,9})?)\s*([a-z]*)[\s,]*`)

	sizeUnits = map[string]int64{
		"": 1, "b": 1, "byte": 1, "bytes": 1,
		"k": 1 << 10, "kb": 1 << 10, "kib": 1 << 10, "m": 1 << 20, "mb": 1 << 20, "mib": 1 << 20,
		"g": 1 << 30, "gb": 1 << 30, "gib": 1 << 30, "t": 1 << 40, "tb": 1 << 40, "tib": 1 << 40,
	}
	spanUnits = map[string]time.Duration{
		"ms": time.Millisecond,
		"s":  time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": day, "day": day, "days": day, "w": 7 * day, "week": 7 * day, "weeks": 7 * day,
	}
)

// cutQuantity reads the number and the unit that text starts with.
func cutQuantity[T ~int64](text string, units map[string]T) (value T, rest string, ok bool) {
	match := quantity.FindStringSubmatch(text)
	if match == nil {
		return 0, text, false
	}
	unit, known := units[match[2]]
	number, _ := new(big.Rat).SetString(match[1]) // The pattern admits only numbers.
	number.Mul(number, big.NewRat(int64(unit), 1))
	whole := new(big.Int).Quo(number.Num(), number.Denom())
	return T(whole.Int64()), text[len(match[0]):], known && whole.IsInt64()
}

// ParseSize reads a number of bytes, such as 64MB, 1.5 GiB or 0. As in PostgreSQL, a
// megabyte is 1,024 kilobytes.
func ParseSize(text string) (int64, error) {
	size, rest, ok := cutQuantity(strings.ToLower(strings.TrimSpace(text)), sizeUnits)
	if !ok || rest != "" {
		return 0, Errorf(CodeInvalid, "%q is not a size: write a number and a unit, such as 64MB", text)
	}
	return size, nil
}

// FormatSize writes a number of bytes in the largest unit that keeps it exact.
func FormatSize(size int64) string {
	unit := ""
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if size == 0 || size%1024 != 0 {
			break
		}
		size, unit = size/1024, larger
	}
	return fmt.Sprint(size, unit)
}

// ParseDuration reads a length of time, such as 7d, 7 days, 1h30m or 0.
func ParseDuration(text string) (total time.Duration, err error) {
	rest := strings.ToLower(strings.TrimSpace(text))
	for more := rest != "0"; more; more = rest != "" {
		part, after, ok := cutQuantity(rest, spanUnits)
		if !ok || part > math.MaxInt64-total {
			return 0, Errorf(CodeInvalid, "%q is not a length of time: write a number and a unit (s, m, h, d or w), such as 7d or 90 minutes", text)
		}
		total, rest = total+part, after
	}
	return total, nil
}

// FormatDuration writes a length of time as ParseDuration reads it, to the millisecond.
func FormatDuration(d time.Duration) string {
	if d < time.Millisecond {
		return "0"
	}
	var text string
	for _, unit := range []string{"d", "h", "m", "s", "ms"} {
		if count := d / spanUnits[unit]; count > 0 {
			text += fmt.Sprintf("%d%s", count, unit)
		}
		d %= spanUnits[unit]
	}
	return text
}

// maxTTL keeps a deadline within what the catalog can store.
const maxTTL = 36500 * day

// ParseTTL reads how long a branch is to last. No text means for ever, which is zero.
func ParseTTL(text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	ttl, err := ParseDuration(text)
	if err == nil && (ttl < time.Second || ttl > maxTTL) {
		return 0, Errorf(CodeInvalid, "a branch cannot last for %s: give a ttl from 1s to %s, or none to keep it", strings.TrimSpace(text), FormatDuration(maxTTL))
	}
	return ttl, err
}
