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
