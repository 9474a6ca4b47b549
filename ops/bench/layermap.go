package main

import (
	"flag"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
)

var layerNames = flag.String("layer-names", "", "a file of layer names for the layer-map lookup, one a line; generated if not given")

var lookupLine = regexp.MustCompile(`(?m)^BenchmarkLookup/(all|hundredth)\S*\s+\d+\s+(\S+) ns/op\s+(\d+)\S* layers`)

// measureLayerMap runs a Go benchmark, since the layer map is internal to the pageserver.
func measureLayerMap(b bench) ([]row, error) {
	cmd := exec.Command("go", "test", "./services/pageserver/internal/layermap", "-run=^$", "-bench=Lookup", "-benchtime=200ms", fmt.Sprint("-count=", b.rounds))
	cmd.Dir = filepath.Dir(b.bin)
	if *layerNames != "" {
		path, err := filepath.Abs(*layerNames)
		if err != nil {
			return nil, err
		}
		cmd.Args = append(cmd.Args, "-layer-names="+path)
	}
	out, err := cmd.CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("go test: %w\n%s", err, out)
	}
	times, counts := map[string]samples{}, map[string]string{}
	for _, match := range lookupLine.FindAllStringSubmatch(string(out), -1) {
		ns, err := strconv.ParseFloat(match[2], 64)
		if err != nil {
			return nil, err
		}
		times[match[1]], counts[match[1]] = append(times[match[1]], ns), match[3]
	}
	if len(times) != 2 {
		return nil, fmt.Errorf("go test gave no figures:\n%s", out)
	}
	return []row{{
		measure: fmt.Sprintf("lookup among %s layers, ns", counts["all"]), baseline: fmt.Sprintf("among %s of them", counts["hundredth"]),
		ours: times["all"], theirs: times["hundredth"], atMost: 3,
	}}, nil
}
