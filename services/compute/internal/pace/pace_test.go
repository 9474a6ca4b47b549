package pace

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	mib      = 1 << 20
	lag      = 256 * mib
	unstored = 8192 * mib
	tick     = 10 * time.Millisecond
)

// world is a writer that obeys the gate and a pageserver, with speeds in bytes a tick.
type world struct {
	mu                   sync.Mutex
	written, gate        schemas.LSN
	progress             Progress
	write, ingest, store schemas.LSN
	down                 bool
	asked                int
	pacer                *Pacer
}

func (w *world) Written() (schemas.LSN, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.written, nil
}

func (w *world) Hold(ceiling schemas.LSN) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gate = ceiling
	return nil
}

func (*world) Open() {}

func (w *world) ask(context.Context) (Progress, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.asked++; w.down {
		return Progress{}, errors.New("down")
	}
	return w.progress, nil
}

// run changes the world, lets time pass, and returns how much was written meanwhile.
func (w *world) run(ticks int, change func()) schemas.LSN {
	w.mu.Lock()
	change()
	before := w.written
	for range ticks {
		w.written = max(w.written, min(w.written+w.write, w.gate))
		w.progress.Ingested = min(w.progress.Ingested+w.ingest, w.written)
		w.progress.Stored = min(w.progress.Stored+w.store, w.progress.Ingested)
		w.mu.Unlock()
		time.Sleep(tick)
		w.mu.Lock()
	}
	defer w.mu.Unlock()
	return w.written - before
}

func inWorld(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{pacer: New(Limits{Lag: lag, Unstored: unstored}, 0)}
		go w.pacer.Run(t.Context(), w, w.ask, slog.New(slog.DiscardHandler))
		synctest.Wait()
		test(t, w)
	})
}

func TestNobodyWaitsWhileNobodyLags(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		if got := w.run(10_000, func() { w.write, w.ingest, w.store = mib, mib, mib }); got != 10_000*mib {
			t.Fatalf("%d MiB were written", got/mib)
		}
		if w.run(100, func() { w.write = 0 }); w.asked > 100 {
			t.Fatalf("the pageserver was asked %d times", w.asked)
		}
		if w.run(1000, func() { w.asked = 0 }); w.asked != 0 {
			t.Fatal("a quiet endpoint asks its pageserver")
		}
	})
}

func TestWritersGoAtTheSpeedOfSlowIngest(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.run(1000, func() { w.write, w.ingest, w.store = 4*mib, mib, mib })
		if got := w.run(1000, func() {}); got < 990*mib || w.written-w.progress.Ingested > lag {
			t.Fatalf("%d MiB were written, and ingest is %d MiB behind", got/mib, (w.written-w.progress.Ingested)/mib)
		}
	})
}

func TestSlowUploadBoundsTheWAL(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.run(2000, func() { w.write, w.ingest, w.store = 16*mib, 16*mib, mib })
		if ahead := w.written - w.progress.Stored; ahead > unstored || w.written <= unstored {
			t.Fatalf("the store is %d MiB behind, at %d MiB", ahead/mib, w.written/mib)
		}
	})
}

func TestCommitsGoOnThroughAnOutageUntilTheBudgetEnds(t *testing.T) {
	for name, outage := range map[string]func(*world){
		"the pageserver is down":  func(w *world) { w.down, w.ingest, w.store = true, 0, 0 },
		"its ingest stands still": func(w *world) { w.ingest, w.store = 0, 0 },
		"it cannot commit":        func(w *world) { w.ingest, w.store = 8*mib, 0 },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				w.run(300, func() { w.write, w.ingest, w.store = 4*mib, mib, mib })
				w.run(4000, func() { outage(w) })
				if ahead := w.written - w.progress.Stored; ahead > unstored || ahead < unstored-lag {
					t.Fatalf("writers stopped %d MiB ahead of the store", ahead/mib)
				}
				admitted := make(chan error, 1)
				go func(at schemas.LSN) { admitted <- w.pacer.Admit(t.Context(), at) }(w.written)
				if w.run(100, func() {}); len(admitted) > 0 {
					t.Fatal("WAL above the ceiling was admitted")
				}
				got := w.run(1000, func() { w.down, w.ingest, w.store = false, 2*mib, 2*mib })
				if got < 900*mib || <-admitted != nil {
					t.Fatalf("while the pageserver caught up, only %d MiB were written", got/mib)
				}
			})
		})
	}
}
