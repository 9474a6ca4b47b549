package schemas

import (
	"maps"
	"strings"
	"testing"
	"time"
	_ "time/tzdata" // The cases need London's rules, whatever the machine has.
)

func TestPointsAreReadAsPeopleWriteThem(t *testing.T) {
	london, err := time.LoadLocation("Europe/London")
	if err != nil {
		t.Fatal(err)
	}
	now := time.Date(2026, 12, 1, 12, 0, 0, 0, time.UTC)
	for want, texts := range map[string][]string{
		"0/16B3748":            {"0/16b3748", " 0/16B3748\n"},
		"2026-12-01T11:50:00Z": {"10m", "10 minutes ago", "-10min", "9m 60s", "1796125800", "@1796125800"},
		"2026-12-01T12:00:00Z": {"now"},
		"2026-07-03T23:00:00Z": {"2026-07-04", "4 July 2026"},
		"2026-10-25T00:30:00Z": {"Sun Oct 25 01:30:00 BST 2026"},
		"2026-10-25T01:30:00Z": {"Sun Oct 25 01:30:00 GMT 2026"},
		"2026-07-14T13:20:07.25Z": {
			"2026-07-14 13:20:07.25+00", "2026-07-14T13:20:07.250000999Z", "2026-07-14T15:20:07,250000000+02:00", "Tue Jul 14 06:20:07.25 2026 PDT",
		},
		"2026-07-14T13:20:07Z": {
			"2026-07-14 14:20:07", "2026-07-14t13:20:07z", "2026-07-14 18:50:07+05:30", "2026-07-14 05:20:07-08", "2026-07-14 13:20:07 UTC",
			"2026-07-14 09:20:07 America/New_York", "Tue Jul 14 14:20:07 BST 2026", "Tue Jul 14 10:20:07 -03 2026", "Tue Jul 14 01:20:07 PM UTC 2026",
			"Tue 14 Jul 2026 09:20:07 AM EDT", "Tue, 14 Jul 2026 15:20:07 +0200", "07/14/2026 15:20:07 CEST", "14.07.2026 15:20:07 CEST",
		},
	} {
		for _, text := range texts {
			got, err := ParsePoint(text, now, london)
			var again Point
			if err != nil || got.String() != want || again.UnmarshalText([]byte(want)) != nil || again != got {
				t.Errorf("%q: got %s (%v), want %s", text, got, err, want)
			}
		}
	}
	for text, words := range map[string]string{
		"03/04/2026": "2026-03-04 or as 2026-04-03", "2026-10-25 01:30": "clocks went back", "2026-03-29 01:30": "clocks went forward",
		"2026-07-14 13:20:07 IST": "unknown or ambiguous", "2026-07-14 13:20 ../x": "not an LSN", "2026-12-01 12:01": "in the future",
		"0001-01-01T00:00:00Z": "before 1970", "2026-02-30": "not an LSN", "2026-07-14 25:00": "not an LSN", "13:20": "not an LSN",
		"12": "not an LSN", "0": "not an LSN", "": "not an LSN", "+10m": "not an LSN", "2026-07-14 13:20:07+00 CET": "not an LSN",
	} {
		if _, err := ParsePoint(text, now, london); CodeOf(err) != CodeInvalid || !strings.Contains(err.Error(), words) {
			t.Errorf("%q: got %v, want %q", text, err, words)
		}
	}
	if _, err := ParsePoint("2026-07-14 14:20:07", now, nil); err == nil || !strings.Contains(err.Error(), "no zone") {
		t.Errorf("a server guessed the user's zone: %v", err)
	}
}

func TestSettingsAreReadAsPeopleWriteThem(t *testing.T) {
	for change, want := range map[string]string{
		"pitr=7 days": "7d", "pitr=1.5h": "1h30m", "pitr=1 day, 2 hours": "1d2h", "pitr=0": "0", "pitr=0s": "0", "pitr=default": "7d",
		"gc_horizon=64MB": "64MiB", "gc_horizon=1.5 GiB": "1536MiB", "gc_horizon=0": "0", "gc_horizon=1000": "1000", "checkpoint_distance=256kB": "256KiB",
	} {
		name, value, _ := strings.Cut(change, "=")
		got, err := TenantSettings{}.With(map[string]string{name: value})
		again, _ := DefaultSettings().With(got.Text())
		if err != nil || got.Text()[name] != want || !maps.Equal(again.Text(), got.Text()) {
			t.Errorf("%s: got %v (%v), want %s", change, got.Text(), err, want)
		}
	}
	for change, words := range map[string]string{
		"pitr=7": "a unit", "pitr=": "a unit", "pitr=-1d": "a unit", "pitr=1 month": "a unit", "pitr=99999999d": "a unit", "pitr=100000d 100000d": "a unit",
		"gc_horizon=1 XB": "not a size", "gc_horizon=1MB 2": "not a size", "gc_horizon=99999999TB": "not a size", "checkpoint_distance=64": "too small",
		"pirt=1d": "checkpoint_distance, gc_horizon, pitr",
	} {
		name, value, _ := strings.Cut(change, "=")
		if _, err := DefaultSettings().With(map[string]string{name: value}); CodeOf(err) != CodeInvalid || !strings.Contains(err.Error(), words) {
			t.Errorf("%s: got %v, want %q", change, err, words)
		}
	}
}
