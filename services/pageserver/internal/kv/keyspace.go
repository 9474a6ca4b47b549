package kv

import (
	"slices"
	"sort"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

// KeyRange holds the keys from Start up to, but not including, End.
type KeyRange struct{ Start, End schemas.Key }

// Contains reports whether key is in r.
func (r KeyRange) Contains(key schemas.Key) bool {
	return r.Start.Compare(key) <= 0 && key.Compare(r.End) < 0
}

func (r KeyRange) String() string { return r.Start.String() + "-" + r.End.String() }

// MarshalText implements encoding.TextMarshaler.
func (r KeyRange) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *KeyRange) UnmarshalText(text []byte) error {
	first, second, _ := strings.Cut(string(text), "-")
	start, errStart := schemas.ParseKey(first)
	end, errEnd := schemas.ParseKey(second)
	if errStart != nil || errEnd != nil || start.Compare(end) >= 0 {
		return schemas.Errorf(schemas.CodeBroken, "%q is not a range of keys", text)
	}
	*r = KeyRange{start, end}
	return nil
}

// Keyspace is a set of keys. Its ranges ascend, are not empty, and do not overlap.
type Keyspace []KeyRange

// Everything returns the set of all keys.
func Everything() Keyspace { return Keyspace{{End: schemas.MaxKey()}} }

// Union returns the set of the keys in any of ranges, and reuses the slice.
func Union(ranges []KeyRange) Keyspace {
	slices.SortFunc(ranges, func(a, b KeyRange) int { return a.Start.Compare(b.Start) })
	s := ranges[:0]
	for _, r := range ranges {
		switch last := len(s) - 1; {
		case r.Start.Compare(r.End) >= 0:
		case last < 0 || s[last].End.Compare(r.Start) < 0:
			s = append(s, r)
		case s[last].End.Compare(r.End) < 0:
			s[last].End = r.End
		}
	}
	return s
}

// Span returns the places in s of the ranges that share a key with r: from low up to,
// but not including, high.
func (s Keyspace) Span(r KeyRange) (low, high int) {
	low = sort.Search(len(s), func(i int) bool { return s[i].End.Compare(r.Start) > 0 })
	high = sort.Search(len(s), func(i int) bool { return s[i].Start.Compare(r.End) >= 0 })
	return low, high
}

// Contains reports whether key is in s.
func (s Keyspace) Contains(key schemas.Key) bool { return s.Overlaps(KeyRange{key, key.Next()}) }

// Overlaps reports whether s shares a key with any of ranges.
func (s Keyspace) Overlaps(ranges ...KeyRange) bool {
	return slices.ContainsFunc(ranges, func(r KeyRange) bool {
		low, high := s.Span(r)
		return low < high
	})
}

// Within returns a new set of the keys that are in both s and r.
func (s Keyspace) Within(r KeyRange) Keyspace {
	low, high := s.Span(r)
	if low >= high {
		return nil
	}
	part := slices.Clone(s[low:high])
	if first := &part[0]; first.Start.Compare(r.Start) < 0 {
		first.Start = r.Start
	}
	if last := &part[len(part)-1]; last.End.Compare(r.End) > 0 {
		last.End = r.End
	}
	return part
}

// Without takes r out of s. It changes s in place, as append does.
func (s Keyspace) Without(r KeyRange) Keyspace {
	low, high := s.Span(r)
	if low >= high {
		return s
	}
	rest := make([]KeyRange, 0, 2)
	if s[low].Start.Compare(r.Start) < 0 {
		rest = append(rest, KeyRange{s[low].Start, r.Start})
	}
	if s[high-1].End.Compare(r.End) > 0 {
		rest = append(rest, KeyRange{r.End, s[high-1].End})
	}
	return slices.Replace(s, low, high, rest...)
}
