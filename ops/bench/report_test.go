package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheReportMarksMissesAndRefusesAMissingBaseline(t *testing.T) {
	rows := []row{
		{measure: "fast <&>", baseline: "stock", ours: samples{30, 10, 20}, theirs: samples{10}, atLeast: 1, aim: 3},
		{measure: "slow", baseline: "stock", ours: samples{50}, theirs: samples{10}, atMost: 4, aim: 2},
	}
	var table strings.Builder
	out := filepath.Join(t.TempDir(), "bench")
	if err := report(&table, out, rows); err != nil {
		t.Fatal(err)
	}
	if lines := strings.Split(table.String(), "\n"); strings.Contains(lines[1], "MISSED") || !strings.Contains(lines[1], "20 (10-30)") || !strings.Contains(lines[2], "MISSED") {
		t.Errorf("the table is\n%s", &table)
	}
	if text, _ := os.ReadFile(out + ".json"); strings.Count(string(text), `"missed": true`) != 1 || !strings.Contains(string(text), `"ratio": 5`) {
		t.Errorf("the JSON is\n%s", text)
	}
	var drawn struct {
		Bars []struct{} `xml:"rect"`
	}
	if text, _ := os.ReadFile(out + ".svg"); xml.Unmarshal(text, &drawn) != nil || len(drawn.Bars) != 1+len(rows) {
		t.Errorf("the chart is\n%s", text)
	}
	for _, theirs := range []samples{nil, {0}} {
		if rows[1].theirs = theirs; rows[1].check() == nil {
			t.Errorf("the baseline %v passes", theirs)
		}
	}
}
