package consensus_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const (
	lostWAL    = "committed up to|committed byte at|lost committed WAL|was committed"
	twoWinners = "has two winners"
)

// mutant is the shipped code with one fault.
type mutant struct {
	name, file, right, wrong string
	harm                     string // What the simulator must find, if anything.
	scenario                 string // The test that must fail, if any.
}

var mutants = []mutant{
	{
		name: "NoJointPhase", file: "change.go", right: "Members: present.Members, NewMembers:", wrong: "Members: desired, NewMembers:",
		harm: lostWAL, scenario: "TestJointConfigurationNeedsBothMajorities",
	},
	{
		name: "NoWaitForTheSyncPosition", file: "change.go", right: " && !report.Position.Before(p.Position)", wrong: "",
		harm: lostWAL, scenario: "TestStaleCopyIsRefreshedWithNoProposerAfterAnAbort",
	},
	{
		name: "NoTermBump", file: "change.go", right: "point.Term = max(point.Term, report.Term)", wrong: "",
		harm: twoWinners, scenario: "TestTermWonInTheOldSetIsNotWonAgainInTheNew",
	},
}

// moreMutants run if VARVE_SIM_MUTANTS is set.
var moreMutants = []mutant{
	{
		name: "JointNeedsOnlyTheOldMajority", file: "quorum.go", right: "len(conf.NewMembers) > 0", wrong: "false",
		harm: lostWAL, scenario: "TestJointConfigurationNeedsBothMajorities",
	},
	{
		name: "SyncPositionByCurrentTerm", file: "change.go", right: "if point.Position.Before(report.Position) {", wrong: "if report.Term > 0 && report.Term == point.Term {",
		harm: lostWAL, scenario: "TestSyncPositionAndDonorGoByLastLogTermNotCurrentTerm",
	},
	{
		name: "DonorByCurrentTerm", file: "copies.go", right: "reports[b].Position.compare(reports[a].Position)", wrong: "cmp.Compare(reports[b].Term, reports[a].Term)",
		harm: "stuck", scenario: "TestSyncPositionAndDonorGoByLastLogTermNotCurrentTerm",
	},
	{
		name: "PullIgnoresTombstones", file: "copies.go", right: "if Buried(p.Node, p.Conf, p.Tombstone) {", wrong: "if false {",
		harm: "back from its exclusion", scenario: "TestLatePullsAndExclusionsDoNotUndoALaterChange",
	},
	{
		name: "PullTakesPromisesBack", file: "copies.go", right: "own.Term >= state.Term", wrong: "false",
		harm: "taken a promise back", scenario: "TestPullKeepsWhatTheNodeKnowsToBeCommitted",
	},
	{
		name: "PullReplacesABetterLog", file: "copies.go", right: "!p.Held.Position().Before(donor.Position()) || ", wrong: "",
		harm: lostWAL,
	},
	{
		name: "PullDropsCommittedWAL", file: "copies.go", right: " || !donor.holdsCommitted(*p.Held)", wrong: "",
		scenario: "TestPullKeepsWhatTheNodeKnowsToBeCommitted",
	},
	{
		name: "ExclusionIgnoresGenerations", file: "copies.go", right: "held > conf.Generation", wrong: "false",
		harm: "stuck|" + lostWAL, scenario: "TestLatePullsAndExclusionsDoNotUndoALaterChange",
	},
	{
		name: "PruningPassesTheStoredCommit", file: "copies.go", right: "min(horizon, stored.Commit)", wrong: "horizon",
		harm: "before its beginning",
	},
	{
		name: "ReelectedProposerFollowsARival", file: "election.go", right: "p.running && !slices.Contains(p.won, last)", wrong: "false && slices.Contains(p.won, last)",
		scenario: "TestReelectedProposerDoesNotTakeOverALogThatEndsInARivalsTerm",
	},
}

// The compiler's overlay puts each fault in, so the shipped code needs no switch for it.
func TestSimulatorCatchesFaultsInTheShippedCode(t *testing.T) {
	chosen := mutants
	if os.Getenv("VARVE_SIM_MUTANTS") != "" {
		chosen = append(chosen, moreMutants...)
	}
	for _, m := range chosen {
		t.Run(m.name, func(t *testing.T) {
			run := "-run=^" + m.scenario + "$"
			if m.harm != "" {
				run += "|^TestSeedReproducesItsSchedule$"
			}
			cmd := exec.CommandContext(t.Context(), "go", "test", "-overlay="+m.overlay(t), "-ldflags=-w", "-vet=off", "-count=1", "-v", run, ".")
			cmd.Env = append(os.Environ(), "VARVE_SIM_FIND="+m.harm)
			out, _ := cmd.CombinedOutput() // It fails with the scenario.
			found := regexp.MustCompile("found seed .*").Find(out)
			if m.harm != "" && found == nil {
				t.Errorf("no schedule showed %q:\n%s", m.harm, out)
			}
			if m.scenario != "" && !strings.Contains(string(out), "--- FAIL: "+m.scenario) {
				t.Errorf("%s did not fail:\n%s", m.scenario, out)
			}
			t.Logf("%s", found)
		})
	}
}

func (m mutant) overlay(t *testing.T) (path string) {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	source, err := os.ReadFile(m.file)
	must(err)
	if strings.Count(string(source), m.right) != 1 {
		t.Fatalf("%s does not say %q exactly once: bring the mutant up to date", m.file, m.right)
	}
	dir := t.TempDir()
	mutated, path := filepath.Join(dir, m.file), filepath.Join(dir, "overlay.json")
	must(os.WriteFile(mutated, []byte(strings.Replace(string(source), m.right, m.wrong, 1)), 0o600))
	overlay, err := json.Marshal(map[string]any{"Replace": map[string]string{m.file: mutated}})
	must(err)
	must(os.WriteFile(path, overlay, 0o600))
	return path
}
