package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

func (b bench) pgbench(url string, args ...string) ([]byte, error) {
	out, err := exec.Command(b.install.Program("pgbench"), append(args, url)...).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("pgbench: %w\n%s", err, out)
	}
	return out, nil
}

func (b bench) load(url string, scale int) error {
	_, err := b.pgbench(url, "--initialize", "--quiet", fmt.Sprint("--scale=", scale))
	return err
}

func (s stock) loadAndSettle(scale int) error {
	if err := s.load(s.url, scale); err != nil {
		return err
	}
	return s.settle()
}

var tpsLine = regexp.MustCompile(`(?m)^tps = (\S+)`)

func (b bench) tps(url string, args ...string) (float64, error) {
	out, err := b.pgbench(url, append(args, "--no-vacuum", fmt.Sprint("--time=", int(b.period.Seconds())))...)
	if err != nil {
		return 0, err
	}
	match := tpsLine.FindSubmatch(out)
	if match == nil {
		return 0, fmt.Errorf("pgbench gave no tps:\n%s", out)
	}
	return strconv.ParseFloat(string(match[1]), 64)
}

// runInTurn runs one load on each server, round after round. p99 is in milliseconds.
func (b bench) runInTurn(urls []string, args ...string) (tps, p99 []samples, err error) {
	p99 = make([]samples, len(urls))
	prefix := filepath.Join(b.dir, "latencies")
	var figures []func() (float64, error)
	for i, url := range urls {
		figures = append(figures, func() (float64, error) {
			rate, err := b.tps(url, append([]string{"--log", "--log-prefix=" + prefix}, args...)...)
			if err != nil {
				return 0, err
			}
			ms, err := takeLatencies(prefix)
			if err == nil {
				p99[i] = append(p99[i], ms.quantile(0.99))
			}
			return rate, err
		})
	}
	tps, err = interleave(b.rounds, figures...)
	return tps, p99, err
}

// takeLatencies reads and removes pgbench's log of transactions.
func takeLatencies(prefix string) (ms samples, err error) {
	logs, err := filepath.Glob(prefix + ".*")
	if err != nil || len(logs) != 1 {
		return nil, fmt.Errorf("pgbench left the logs %q, and not one", logs)
	}
	text, err := os.ReadFile(logs[0])
	if err != nil {
		return nil, err
	}
	for line := range strings.Lines(string(text)) {
		var client, transaction, microseconds float64
		if _, err := fmt.Sscan(line, &client, &transaction, &microseconds); err != nil {
			return nil, fmt.Errorf("pgbench logged %q: %w", line, err)
		}
		ms = append(ms, microseconds/1000)
	}
	return ms, os.Remove(logs[0])
}
