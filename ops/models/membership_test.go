// Package models holds Promela models, and the tests that have Spin check them.
package models

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// bounds are those that membership.pml describes.
type bounds struct{ campaigns, terms, entries, attempts, pullers int }

const (
	onlyD    = 0b1000
	everyone = 0b1111
	maxDepth = 1000
)

var (
	small = bounds{campaigns: 2, terms: 2, entries: 1, attempts: 1, pullers: onlyD}
	// Each of these widens one side, since their costs multiply.
	large = []bounds{
		{campaigns: 2, terms: 2, entries: 1, attempts: 2, pullers: onlyD},
		{campaigns: 2, terms: 2, entries: 1, attempts: 1, pullers: everyone},
		{campaigns: 2, terms: 2, entries: 2, attempts: 1, pullers: onlyD},
	}
)

// VARVE_MODEL_LARGE adds the large bounds.
func TestChangeLosesNothingAndElectsOneWinnerInATerm(t *testing.T) {
	all := []bounds{small}
	if os.Getenv("VARVE_MODEL_LARGE") != "" {
		all = append(all, large...)
	}
	for _, b := range all {
		t.Run(fmt.Sprintf("%+v", b), func(t *testing.T) {
			dir := compile(t, b, "-O1")
			report := search(t, dir, maxDepth)
			if !proves(report) {
				t.Fatalf("the model is wrong, or was not searched to its end:\n%s", report)
			}
			t.Log(regexp.MustCompile(`\S+ states, stored`).FindString(report))
			if report := search(t, dir, 5); proves(report) {
				t.Fatalf("a search that was cut short passes for a proof:\n%s", report)
			}
		})
	}
}

func TestEachBrokenVariantHasACounterExample(t *testing.T) {
	for fault, broken := range map[string]string{"NO_JOINT_PHASE": "nothingLost", "NO_SYNC_WAIT": "nothingLost", "NO_TERM_BUMP": "oneWinner"} {
		t.Run(fault, func(t *testing.T) {
			report := search(t, compile(t, small, "-O0", "-D"+fault, "-DONLY_"+broken), maxDepth)
			if !strings.Contains(report, "assertion violated "+broken) {
				t.Fatalf("%s holds all the same:\n%s", broken, report)
			}
		})
	}
}

// proves reports whether a search found no error, came to its end, and took every statement
// but the end of a process.
func proves(report string) bool {
	cutShort := regexp.MustCompile(`Search not completed|depth too small|out of memory|MEMLIM|, state \d+, "[^-]`)
	return strings.Contains(report, "Full statespace search") && strings.Contains(report, "errors: 0\n") && !cutShort.MatchString(report)
}

// compile returns a folder with the verifier in it.
func compile(t *testing.T, b bounds, optimisation string, defines ...string) string {
	dir := t.TempDir()
	model, err := os.ReadFile("membership.pml")
	if err == nil {
		err = os.WriteFile(dir+"/model.pml", model, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	limits := fmt.Sprintf("-DCAMPAIGNS=%d -DTERMS=%d -DENTRIES=%d -DATTEMPTS=%d -DPULLERS=%d", b.campaigns, b.terms, b.entries, b.attempts, b.pullers)
	run(t, dir, "spin", append(append(strings.Fields(limits), defines...), "-a", "model.pml")...)
	run(t, dir, "gcc", optimisation, "-w", "-DSAFETY", "-DNOREDUCE", "-DNOFAIR", "-DMEMLIM=8192", "-o", "pan", "pan.c")
	return dir
}

func search(t *testing.T, dir string, depth int) string {
	return run(t, dir, "./pan", fmt.Sprint("-m", depth), "-w22")
}

func run(t *testing.T, dir, program string, args ...string) string {
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v (`make test-packages` installs spin and gcc)\n%s", program, err, out)
	}
	return string(out)
}
