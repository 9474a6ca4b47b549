package partition

import (
	"context"
	"time"
)

const leasePoll = 20 * time.Millisecond

// AwaitLeases returns once no lease is behind its timeline's head, or after bound. A
// running endpoint's lease trails its last commit by a moment, which should not decide
// what a compaction on demand can collect.
func (a *Attachment) AwaitLeases(ctx context.Context, bound time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, bound)
	defer cancel()
	for _, l := range a.lines() {
		for head := l.LastRecord(); l.Leased(head) < head && ctx.Err() == nil; {
			sleep(ctx, leasePoll)
		}
	}
}

// endGrace lets cutoffs move once the leases that other attachments granted have been
// renewed here. None is before readers are routed here, which a move can put off for minutes.
func (a *Attachment) endGrace(routed *outcome) {
	ctx := a.compactor.life
	select {
	case <-routed.done:
		sleep(ctx, a.env.LeaseGrace)
	case <-ctx.Done():
	}
	if ctx.Err() == nil {
		a.grace.settle(nil)
	}
}
