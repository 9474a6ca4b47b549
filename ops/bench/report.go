package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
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

// quantile returns the lowest figure that this share of them does not pass.
func (s samples) quantile(share float64) float64 {
	return slices.Sorted(slices.Values(s))[int(math.Ceil(share*float64(len(s))))-1]
}

// row is a figure beside its baseline, with a bound on their ratio if it has a target.
type row struct {
	measure, baseline string
	ours, theirs      samples
	atLeast, atMost   float64
	aim               float64 // A ratio beyond the bound, which it is no failure to miss.
}

func (r row) check() error {
	compared := r.atLeast != 0 || r.atMost != 0 || len(r.theirs) > 0
	if len(r.ours) == 0 || compared && (len(r.theirs) == 0 || r.theirs.median() == 0) {
		return fmt.Errorf("%q lacks its figure or its baseline", r.measure)
	}
	return nil
}

// ratio is zero for a row that has no baseline.
func (r row) ratio() float64 {
	if len(r.theirs) == 0 {
		return 0
	}
	return r.ours.median() / r.theirs.median()
}

func (r row) missed() bool { return r.ratio() < r.atLeast || r.atMost != 0 && r.ratio() > r.atMost }

func (r row) verdict() (ratio, target string) {
	if len(r.theirs) == 0 {
		return "-", "-"
	}
	switch target = "-"; {
	case r.atLeast != 0:
		target = fmt.Sprint("at least ", r.atLeast)
	case r.atMost != 0:
		target = fmt.Sprint("at most ", r.atMost)
	}
	if r.aim != 0 {
		target += fmt.Sprint(", aim ", r.aim)
	}
	if r.missed() {
		target += ": MISSED"
	}
	return fmt.Sprintf("%.2f", r.ratio()), target
}

// record is a row in the JSON report.
type record struct {
	Measure  string  `json:"measure"`
	Rounds   samples `json:"rounds"`
	Baseline string  `json:"baseline,omitempty"`
	Theirs   samples `json:"baseline_rounds,omitempty"`
	Ratio    float64 `json:"ratio,omitempty"`
	AtLeast  float64 `json:"at_least,omitempty"`
	AtMost   float64 `json:"at_most,omitempty"`
	Aim      float64 `json:"aim,omitempty"`
	Missed   bool    `json:"missed"`
}

// report prints a table, and writes out.json and out.svg.
func report(w io.Writer, out string, rows []row) error {
	table, records := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0), []record{}
	text := "MEASURE\tMEDIAN (RANGE)\tBASELINE\tMEDIAN (RANGE)\tRATIO\tTARGET\n"
	for _, r := range rows {
		ratio, target := r.verdict()
		text += fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s\n", r.measure, r.ours, cmp.Or(r.baseline, "-"), r.theirs, ratio, target)
		records = append(records, record{r.measure, r.ours, r.baseline, r.theirs, r.ratio(), r.atLeast, r.atMost, r.aim, r.missed()})
	}
	_, errTable := io.WriteString(table, text)
	document, err := json.MarshalIndent(records, "", "  ")
	if err = errors.Join(err, errTable, table.Flush()); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(out+".json", document, 0o644), os.WriteFile(out+".svg", chart(rows), 0o644))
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
