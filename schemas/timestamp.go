package schemas

import (
	"regexp"
	"slices"
	"strings"
	"time"
)

var (
	// clockText is a time of day, with the offset that may be joined to it.
	clockText  = regexp.MustCompile(`(?i)(?:^|[\sT])(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[AP]M\b)?)(Z\b|[+-][\d:]+)?`)
	offsetText = regexp.MustCompile(`^[+-]\d\d(:?\d\d){0,2}$`)
	zoneText   = regexp.MustCompile(`^[A-Za-z][A-Za-z_-]*(/[A-Za-z0-9_+-]+)*$`)

	clockLayouts  = []string{"15:04:05", "15:04", "3:04:05PM", "3:04PM"}
	offsetLayouts = []string{"-07", "-0700", "-07:00", "-07:00:00"}
	dateLayouts   = []string{
		"2006-1-2", "2006/1/2", "Jan 2 2006", "2 Jan 2006", "January 2 2006", "2 January 2006",
		"1/2/2006", "2/1/2006", "1.2.2006", "2.1.2006", "1-2-2006", "2-1-2006",
	}

	// abbreviations holds those that have one meaning, in minutes east. CST, IST, BST
	// and their like have several, and are understood only as the local zone's.
	abbreviations = map[string]int{
		"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "WET": 0, "WEST": 60, "CET": 60, "CEST": 120, "EET": 120, "EEST": 180, "MSK": 180,
		"SAST": 120, "HKT": 480, "JST": 540, "KST": 540, "AWST": 480, "ACST": 570, "ACDT": 630, "AEST": 600, "AEDT": 660,
		"NZST": 720, "NZDT": 780, "HST": -600, "AKST": -540, "AKDT": -480,
		"PST": -480, "PDT": -420, "MST": -420, "MDT": -360, "CDT": -300, "EST": -300, "EDT": -240,
	}
)

// parseTimestamp takes the time of day, the weekday and the zone out of text, wherever
// they stand. What is left is the date.
func parseTimestamp(text string, local *time.Location) (time.Time, error) {
	clock, rest := "0:00", text
	if at := clockText.FindStringSubmatchIndex(text); at != nil {
		clock, rest = text[at[2]:at[3]], text[:at[0]]+" "+text[at[3]:]
	}
	var date, zones []string
	for word := range strings.FieldsSeq(strings.ReplaceAll(rest, ",", " ")) {
		switch {
		case len(readings(word, "Mon", "Monday")) > 0:
		case offsetText.MatchString(word) || zoneText.MatchString(word) && len(readings(word, "Jan", "January")) == 0:
			zones = append(zones, word)
		default:
			date = append(date, word)
		}
	}
	days := readings(strings.Join(date, " "), dateLayouts...)
	times := readings(strings.ToUpper(strings.Join(strings.Fields(clock), "")), clockLayouts...)
	switch {
	case len(days) > 1:
		return time.Time{}, Errorf(CodeInvalid, "%q is ambiguous: write the date as %s or as %s", text, days[0].Format(time.DateOnly), days[1].Format(time.DateOnly))
	case len(days) == 0 || len(times) == 0 || len(zones) > 1:
		return time.Time{}, Errorf(CodeInvalid,
			"%q is not an LSN, a time or an age: write one such as 0/16B3748, 2026-03-04 11:20:07+00 or 10m", text)
	}
	wall := days[0].Add(times[0].Sub(times[0].Truncate(day)))
	return inZone(text, wall, strings.Join(zones, ""), local)
}

// readings returns the different times that layouts make of text.
func readings(text string, layouts ...string) (found []time.Time) {
	for _, layout := range layouts {
		if t, err := time.ParseInLocation(layout, text, time.UTC); err == nil && !slices.ContainsFunc(found, t.Equal) {
			found = append(found, t)
		}
	}
	return found
}

// inZone returns the instant at which a zone's clocks showed wall, which is given as UTC.
func inZone(text string, wall time.Time, zone string, local *time.Location) (time.Time, error) {
	if offsets := readings(zone, offsetLayouts...); len(offsets) > 0 {
		_, east := offsets[0].Zone()
		return wall.Add(-time.Duration(east) * time.Second), nil
	}
	if strings.Contains(zone, "/") {
		if named, err := time.LoadLocation(zone); err == nil {
			return onlyInstant(text, wall, named)
		}
	}
	switch {
	case zone == "" && local == nil:
		return time.Time{}, Errorf(CodeInvalid, "%q has no zone, and the server does not know yours: add Z for UTC, or an offset such as +01:00", text)
	case zone == "":
		return onlyInstant(text, wall, local)
	case local != nil:
		for _, t := range instants(wall, local) {
			if name, _ := t.Zone(); strings.EqualFold(name, zone) {
				return t, nil
			}
		}
	}
	if east, known := abbreviations[strings.ToUpper(zone)]; known {
		return wall.Add(-time.Duration(east) * time.Minute), nil
	}
	return time.Time{}, Errorf(CodeInvalid, "the zone %s in %q is unknown or ambiguous: write an offset such as +05:30, or a name such as Asia/Kolkata", zone, text)
}

func onlyInstant(text string, wall time.Time, zone *time.Location) (time.Time, error) {
	switch found := instants(wall, zone); len(found) {
	case 1:
		return found[0], nil
	case 0:
		return time.Time{}, Errorf(CodeInvalid, "%q never was, for the clocks went forward over it: check the time, or add an offset", text)
	default:
		return time.Time{}, Errorf(CodeInvalid, "%q is ambiguous, for the clocks went back over it: write %s or %s",
			text, found[0].Format(time.RFC3339Nano), found[1].Format(time.RFC3339Nano))
	}
}

// instants returns when a zone's clocks showed wall: once, unless they changed that day.
func instants(wall time.Time, zone *time.Location) (found []time.Time) {
	for _, near := range []time.Duration{-day, day} {
		_, east := wall.Add(near).In(zone).Zone()
		t := wall.Add(-time.Duration(east) * time.Second).In(zone)
		if _, then := t.Zone(); then == east && !slices.ContainsFunc(found, t.Equal) {
			found = append(found, t)
		}
	}
	return found
}
