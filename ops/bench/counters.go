package main

import (
	"errors"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
)

var counterLine = regexp.MustCompile(`(?m)^varve_pageserver_(\w+)_total(?:\{.*\})? (\S+)$`)

// pageserverCounters adds up each counter over the pageservers.
func pageserverCounters(cli harness.CLI, line *regexp.Regexp) (map[string]float64, error) {
	status, err := harness.JSON[local.Status](cli, "status")
	counters := map[string]float64{}
	for _, process := range status.Processes {
		if process.Role == schemas.RolePageserver {
			err = errors.Join(err, addCounters(counters, process.API, line))
		}
	}
	return counters, err
}

// addCounters takes a value from the last group of each matching line, and its name from the others.
func addCounters(counters map[string]float64, api string, line *regexp.Regexp) error {
	text, err := scrape(api)
	for _, match := range line.FindAllStringSubmatch(text, -1) {
		last := len(match) - 1
		value, failure := strconv.ParseFloat(match[last], 64)
		counters[strings.Join(match[1:last], "")] += value
		err = errors.Join(err, failure)
	}
	return err
}

func scrape(api string) (string, error) {
	response, err := http.Get(api + "/metrics")
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return string(text), err
}
