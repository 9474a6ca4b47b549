package consensus_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
)

const defaultSeeds = 10_000

// counts says how much has happened, so that a storm in which nothing moves cannot pass.
type counts struct {
	bytes, terms, horizons                                 uint64
	changes, aborts, latePulls, replaced, returns, reseeds uint64
}

func (c *counts) all() []*uint64 {
	return []*uint64{&c.bytes, &c.terms, &c.horizons, &c.changes, &c.aborts, &c.latePulls, &c.replaced, &c.returns, &c.reseeds}
}

// violation is what a simulated world panics with.
type violation string

// simulate runs one schedule, and returns what went wrong in it, if anything did.
func simulate(seed uint64, schedule func(*world)) (happened counts, wrong violation) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			wrong = cause
		default:
			panic(fmt.Sprintf("seed %d: %v", seed, cause))
		}
	}()
	w := newWorld(nil, seed)
	schedule(w)
	return w.counts, ""
}

func stormAndHeal(w *world) {
	w.storm()
	w.counts.bytes, w.counts.terms = uint64(w.ledger.commit), uint64(len(w.ledger.terms))
	if w.ledger.horizon {
		w.counts.horizons++
	}
	w.heal()
}

// VARVE_SIM_SEEDS says how many schedules to run, and VARVE_SIM_FIRST_SEED from which.
func TestNoScheduleLosesOrChangesACommittedByte(t *testing.T) {
	first, count := setting(t, "VARVE_SIM_FIRST_SEED", 0), setting(t, "VARVE_SIM_SEEDS", defaultSeeds)
	var (
		taken   atomic.Uint64
		total   counts
		workers sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for n := taken.Add(1); n <= count && !t.Failed(); n = taken.Add(1) {
				happened, wrong := simulate(first+n-1, stormAndHeal)
				if wrong != "" {
					t.Errorf("%s\nrepeat it with VARVE_SIM_FIRST_SEED=%d VARVE_SIM_SEEDS=1", wrong, first+n-1)
				}
				for i, sum := range total.all() {
					atomic.AddUint64(sum, *happened.all()[i])
				}
			}
		})
	}
	workers.Wait()
	t.Logf("%d schedules: %+v", count, total)
	enough := total.bytes > 50*count && total.terms > 2*count && total.changes > count
	for _, sum := range total.all() {
		enough = enough && *sum > count/50
	}
	if count >= 1000 && !enough && !t.Failed() {
		t.Fatal("too little happens amid the faults for the run to prove anything")
	}
}

// With VARVE_SIM_FIND, this looks instead for the first violation that matches, in a mutant.
func TestSeedReproducesItsSchedule(t *testing.T) {
	if wanted := os.Getenv("VARVE_SIM_FIND"); wanted != "" {
		find(regexp.MustCompile(wanted), setting(t, "VARVE_SIM_SEEDS", defaultSeeds))
		return
	}
	for seed := range uint64(50) {
		var ends [2]string
		for i := range ends {
			simulate(seed, func(w *world) {
				stormAndHeal(w)
				ends[i] = fmt.Sprint(w.conf, w.counts, w.ledger.bytes, w.rng.Uint64())
			})
		}
		if ends[0] != ends[1] || ends[0] == "" {
			t.Fatalf("seed %d ended in %q, and then in %q", seed, ends[0], ends[1])
		}
	}
}

func find(wanted *regexp.Regexp, seeds uint64) {
	for seed := range seeds {
		if _, wrong := simulate(seed, stormAndHeal); wanted.MatchString(string(wrong)) {
			fmt.Println("found", wrong)
			return
		}
	}
}

// Nothing fails here and no clock ticks, but messages and calls come in any order.
func TestChangeNeverWaitsForATick(t *testing.T) {
	for seed := range uint64(300) {
		if _, wrong := simulate(seed, (*world).changeCalmly); wrong != "" {
			t.Fatal(wrong)
		}
	}
}

func setting(t *testing.T, name string, fallback uint64) uint64 {
	text := os.Getenv(name)
	if text == "" {
		return fallback
	}
	value, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return value
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }
