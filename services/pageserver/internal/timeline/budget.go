package timeline

import (
	"context"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
)

// Budget bounds the memory of all of a process's open and frozen layers.
//
// Once open layers take half of it, the largest is frozen. Once all of it is taken,
// ingest waits for a flush, and what is being put spills to the disk. So each timeline
// can pass it by one chunk of its layer at most.
type Budget struct {
	limit int64

	mu           sync.Mutex
	used, inOpen int64
	accounts     map[*account]struct{}
	freed        chan struct{} // Closed and replaced when memory is given back.
}

// NewBudget returns a Budget of limit bytes.
func NewBudget(limit int64) *Budget {
	return &Budget{limit: limit, accounts: map[*account]struct{}{}, freed: make(chan struct{})}
}

// Used returns the bytes that are taken.
func (b *Budget) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

func (b *Budget) admit(ctx context.Context) error {
	for {
		b.mu.Lock()
		room, freed := b.used < b.limit, b.freed
		b.mu.Unlock()
		if room {
			return nil
		}
		select {
		case <-freed:
		case <-ctx.Done():
			return schemas.Errorf(schemas.CodeUnavailable, "the memory budget is spent: %w", ctx.Err())
		}
	}
}

// account is one timeline's part of a Budget, and is guarded by its lock.
type account struct {
	budget       *Budget
	open, frozen int64
	pressed      chan struct{} // Asks the timeline to freeze its open layer.
	stalled      error         // Why a spill is waiting.

	// These are guarded by the timeline's writing lock instead.
	noted    int64           // The same as open.
	applying context.Context // Of the Apply in progress.
	oldest   time.Time       // When the open layer got its first record; zero if it has none.
}

func (b *Budget) open() *account {
	a := &account{budget: b, pressed: make(chan struct{}, 1)}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts[a] = struct{}{}
	return a
}

// mustSpill reports whether the budget is spent, or this open layer is crowding out all others.
func (a *account) mustSpill() bool {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used > b.limit || a.open > b.limit-b.limit/4
}

// stall sets why a spill is waiting, and reports whether it was not before.
func (a *account) stall(cause error) (first bool) {
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	first, a.stalled = a.stalled == nil, cause
	return first
}

func (a *account) setOpen(size int64) {
	a.noted = size
	a.change(func() { a.open = size })
}

func (a *account) release(size int64) { a.change(func() { a.frozen -= size }) }

func (a *account) freeze() {
	a.noted, a.oldest = 0, time.Time{}
	a.change(func() {
		a.open, a.frozen = 0, a.frozen+a.open
		select {
		case <-a.pressed: // This freeze answers it.
		default:
		}
	})
}

func (a *account) close() {
	a.change(func() {
		a.open, a.frozen = 0, 0
		delete(a.budget.accounts, a)
	})
}

func (a *account) change(apply func()) {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	open, total := a.open, a.open+a.frozen
	apply()
	grown := a.open + a.frozen - total
	b.inOpen, b.used = b.inOpen+a.open-open, b.used+grown
	if grown != 0 {
		metrics.MemoryBytes.Add(context.Background(), grown)
	}
	if grown < 0 {
		close(b.freed)
		b.freed = make(chan struct{})
	}
	if b.inOpen > b.limit/2 {
		signal(b.largest().pressed)
	}
}

func (b *Budget) largest() (largest *account) {
	for a := range b.accounts {
		if largest == nil || a.open > largest.open {
			largest = a
		}
	}
	return largest
}
