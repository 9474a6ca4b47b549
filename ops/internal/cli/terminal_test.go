package cli

import (
	"encoding/json"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const operationOne = "/operation/op-1"

func drainAt(status schemas.Status, done int64, steps ...schemas.Step) schemas.Operation {
	return schemas.Operation{ID: "op-1", Type: "Drain", Summary: "Drain pageserver 2", Status: status, Steps: steps,
		Progress: &schemas.Progress{Done: done, Total: 8, Unit: "partitions"}}
}

func TestProgressIsBarsOnATerminalAndLinesElsewhere(t *testing.T) {
	claimed := schemas.Step{Name: "Claim", Status: schemas.StatusCompleted}
	warming := schemas.Step{Name: "Warm", Status: schemas.StatusRunning, Progress: &schemas.Progress{Done: 1 << 20, Total: 2 << 20, Unit: schemas.UnitBytes}}
	for onTerminal, want := range map[bool][]string{
		true:  {"✓ Claim", "Warm ████████████░░░░░░░░░░░░ 50%, 1.0 MiB of 2.0 MiB", "Drain pageserver 2 ██████░░░░░░░░░░░░░░░░░░ 25%, 2 of 8 partitions", "✓ Warm"},
		false: {"  Claim\n", "  Warm: 50%, 1.0 MiB of 2.0 MiB\n", "  Drain pageserver 2: 25%, 2 of 8 partitions\n", "100%, 8 of 8 partitions\n"},
	} {
		s := newStand(t, map[string]any{operationOne: drainAt(schemas.StatusRunning, 2, claimed, warming)})
		run := s.start(onTerminal, "op", "wait", "op-1", "--json")
		for _, text := range want[:3] {
			run.await(text)
		}
		s.set(operationOne, drainAt(schemas.StatusCompleted, 8, claimed, schemas.Step{Name: "Warm", Status: schemas.StatusCompleted}))
		run.await(want[3])
		if status := run.end(); status != 0 || !json.Valid(run.stdout.Bytes()) {
			t.Errorf("status %d, and on standard output %q", status, &run.stdout)
		}
		if seen := run.seen.String(); !onTerminal && (strings.ContainsAny(seen, "\x1b\r█") || strings.Count(seen, "25%") != 1) {
			t.Errorf("the lines are not plain, or are repeated: %q", seen)
		}
	}
}

func TestCtrlCEndsTheWaitAndSaysThatTheOperationGoesOn(t *testing.T) {
	run := newStand(t, map[string]any{operationOne: drainAt(schemas.StatusPaused, 2)}).start(true, "op", "wait", "op-1")
	run.await("Paused, until `varve op resume op-1`")
	_, _ = io.WriteString(run.in, "\x03")
	if run.await("the operation goes on"); run.end() != 1 {
		t.Errorf("it showed %q", &run.seen)
	}
}

func TestDestructiveCommandsAskOnlyOnATerminal(t *testing.T) {
	s := newStand(t, map[string]any{})
	for _, line := range []string{
		"tenant delete shop", "branch delete shop/dev", "branch reset shop/dev", "pageserver decommission 2", "safekeeper decommission 2",
		"recover --safekeepers-gone", "promote shop --force",
	} {
		args := append(strings.Fields(line), "--no-wait")
		for answer, goesOn := range map[string]bool{"y\n": true, "\n": false} {
			run := s.start(true, args...)
			run.await("[y/N] ")
			_, _ = io.WriteString(run.in, answer)
			if status := run.end(); (status == 0) != goesOn || s.changed() != goesOn {
				t.Errorf("%s, answered %q: status %d after %q", line, answer, status, &run.seen)
			}
		}
		for onTerminal, args := range map[bool][]string{true: append(args, "--yes"), false: args} {
			if run := s.start(onTerminal, args...); run.end() != 0 || !s.changed() || strings.Contains(run.seen.String(), "[y/N]") {
				t.Errorf("%q showed %q", args, &run.seen)
			}
		}
	}
}

func TestTablesAreAlignedAlsoWhereCellsAreEmpty(t *testing.T) {
	start := time.Date(2026, 3, 4, 11, 20, 0, 0, time.UTC)
	ended := func(op schemas.Operation) schemas.Operation {
		op.Status, op.StartedAt, op.EndedAt = schemas.StatusCompleted, start, start.Add(1500*time.Millisecond)
		return op
	}
	got := newStand(t, map[string]any{"/operation": []schemas.Operation{
		ended(schemas.Operation{ID: "typed\tin\x1b[2J", Type: "Relocate", Summary: "Relocate shop to pageserver 2"}), ended(drainAt("", 8)),
	}}).output("op", "list")
	const want = `ID            STATUS     STARTED              TOOK  SUMMARY                        PROGRESS
typed in [2J  completed  2026-03-04 11:20:00  1.5s  Relocate shop to pageserver 2
op-1          completed  2026-03-04 11:20:00  1.5s  Drain pageserver 2             100%, 8 of 8 partitions
`
	if got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestStatusOfARemoteCluster(t *testing.T) {
	got := newStand(t, map[string]any{"/status": schemas.Health{
		Nodes:      []schemas.NodeHealth{{Role: schemas.RolePageserver, ID: 2, Availability: schemas.Active, Policy: "Draining", IngestLag: new(int64(3 << 20))}},
		Operations: []schemas.Operation{drainAt(schemas.StatusRunning, 2)}, Problems: []string{"safekeeper 1: it is offline"},
	}}).output("status")
	for _, want := range []string{"Problem safekeeper 1: it is offline", "pageserver 2 active - Draining 3.0 MiB", "Drain pageserver 2 25%, 2 of 8 partitions"} {
		if !strings.Contains(strings.Join(strings.Fields(got), " "), want) {
			t.Errorf("it lacks %q:\n%s", want, got)
		}
	}
}

func TestCompletionOffersTheClustersNames(t *testing.T) {
	s := newStand(t, map[string]any{
		"/tenant":               []schemas.Tenant{{Name: "shop"}, {Name: "wiki"}},
		"/tenant/shop/timeline": []schemas.Branch{{Name: "main"}, {Name: "feature/x"}},
		"/operation":            []schemas.Operation{drainAt(schemas.StatusRunning, 2)},
		"/node":                 []schemas.Pageserver{{ID: 2, Availability: schemas.Active}},
	})
	const whole, goesOn = ":4\n", ":6\n" // Cobra's directives: no file names, and then also no space.
	for line, want := range map[string]string{
		"tenant delete ":               "shop\nwiki\n" + whole,
		"tenant create ":               whole,
		"psql s":                       "shop/\n" + goesOn,
		"branch delete shop/f":         "shop/feature/x\n" + whole,
		"branch create shop/a --from ": "main\nfeature/x\n" + whole,
		"op cancel ":                   "op-1\tDrain pageserver 2 (running)\n" + whole,
		"op list --tenant w":           "wiki\n" + whole,
		"relocate shop --to ":          "2\tactive, 0 attached\n" + whole,
	} {
		if got := s.output(append([]string{"__complete"}, strings.Split(line, " ")...)...); got != want {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
	for _, shell := range []string{"bash", "zsh", "fish"} {
		if !strings.Contains(s.output("completion", shell), "__complete") {
			t.Errorf("there is no script for %s", shell)
		}
	}
}
