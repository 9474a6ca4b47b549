// Package promql reads the queries of the alert rules and the dashboard, for their tests.
package promql

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/pgvarve/varve/services/checkout"
)

// Query is an alert's or a panel's.
type Query struct {
	Name string `yaml:"alert"`
	Expr string `yaml:"expr"`
}

func read(path string, decode func([]byte, any) error, into any) error {
	root, err := checkout.Root()
	if err != nil {
		return err
	}
	text, err := os.ReadFile(filepath.Join(root, "ops/deploy", path))
	if err != nil {
		return err
	}
	return decode(text, into)
}

// Alerts returns the alert rules.
func Alerts() (queries []Query, err error) {
	var file struct{ Groups []struct{ Rules []Query } }
	err = read("prometheus/alerts.yaml", yaml.Unmarshal, &file)
	for _, group := range file.Groups {
		queries = append(queries, group.Rules...)
	}
	return queries, err
}

var variables = strings.NewReplacer("$__rate_interval", "5m", "$job", ".*")

// Panels returns the dashboard's queries, with values in place of Grafana's variables.
func Panels() (queries []Query, err error) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	err = read("grafana/varve.json", json.Unmarshal, &dashboard)
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, Query{panel.Title, variables.Replace(target.Expr)})
		}
	}
	return queries, err
}

var (
	grouping   = regexp.MustCompile(`\b\w+ by \(([^)]*)\)`)
	matcher    = regexp.MustCompile(`(\w+)(?:=~|!=|=)"[^"]*"`)
	notMetrics = regexp.MustCompile(`\w+\(|\[\w+\]|\b(?:and|or|unless)\b`)
	word       = regexp.MustCompile(`\b[a-zA-Z_]\w*`)
)

// Names returns the metrics that a query reads, and the labels that it matches or groups by.
func (q Query) Names() (metrics, labels []string) {
	rest := q.Expr
	for _, pattern := range []*regexp.Regexp{matcher, grouping} {
		for _, match := range pattern.FindAllStringSubmatch(rest, -1) {
			labels = append(labels, word.FindAllString(match[1], -1)...)
		}
		rest = pattern.ReplaceAllString(rest, " ")
	}
	return word.FindAllString(notMetrics.ReplaceAllString(rest, " "), -1), labels
}
