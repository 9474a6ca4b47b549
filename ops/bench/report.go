package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

// samples are the figures of a measurement's rounds.
type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

func (s samples) String() string {
	switch len(s) {
	case 0:
		return "-"
	case 1:
		return figure(s[0])
	}
	return fmt.Sprintf("%s (%s-%s)", figure(s.median()), figure(slices.Min(s)), figure(slices.Max(s)))
}

func figure(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

// row is a figure beside its baseline, with a bound on their ratio if it has a target.
type row struct {
	measure, baseline string
	ours, theirs      samples
	atLeast, atMost   float64
}

func (r row) verdict() (ratio, target string) {
	if len(r.theirs) == 0 {
		return "-", "-"
	}
	value := r.ours.median() / r.theirs.median()
	met := true
	switch target = "-"; {
	case r.atLeast != 0:
		target, met = fmt.Sprint("at least ", r.atLeast), value >= r.atLeast
	case r.atMost != 0:
		target, met = fmt.Sprint("at most ", r.atMost), value <= r.atMost
	}
	if !met {
		target += ": MISSED"
	}
	return fmt.Sprintf("%.2f", value), target
}

func report(w io.Writer, rows []row) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	text := "MEASURE\tMEDIAN (RANGE)\tBASELINE\tMEDIAN (RANGE)\tRATIO\tTARGET\n"
	for _, r := range rows {
		ratio, target := r.verdict()
		text += fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s\n", r.measure, r.ours, r.baseline, r.theirs, ratio, target)
	}
	if _, err := io.WriteString(table, text); err != nil {
		return err
	}
	return table.Flush()
}

// interleave takes the figures in turn, round after round, so that a slow spell of the machine hits them alike.
func interleave(rounds int, figures ...func() (float64, error)) ([]samples, error) {
	all := make([]samples, len(figures))
	for range rounds {
		for i, take := range figures {
			value, err := take()
			if err != nil {
				return nil, err
			}
			all[i] = append(all[i], value)
		}
	}
	return all, nil
}
