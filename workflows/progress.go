package workflows

import (
	"fmt"
	"math/bits"

	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
)

const barWidth = 20

// showProgress tells the Temporal UI, REST and the CLI how far a workflow has come. The
// total is 0 while it is not known, and the unit is a plural.
//
// Call it as often as is handy: it adds an event to the history only when the whole
// percentage changes. A call may be added to a workflow that has none without a version check.
func showProgress[N ~int | ~int64 | ~uint32 | ~uint64](ctx workflow.Context, done, total N, unit string) {
	now := schemas.Progress{Done: int64(done), Total: int64(total), Unit: unit}
	details := now.String()
	if now.Total > 0 {
		details = fmt.Sprintf("%s %d%%, %s", now.Bar(barWidth), now.Percent(), now)
	}
	workflow.SetCurrentDetails(ctx, details)
	if workflow.GetVersion(ctx, "progress", workflow.DefaultVersion, 1) == workflow.DefaultVersion {
		return
	}
	if last, ok := lastProgress(ctx); ok && last.Unit == now.Unit && notch(last) == notch(now) {
		return
	}
	if err := workflow.UpsertMemo(ctx, map[string]any{schemas.MemoProgress: now}); err != nil {
		workflow.GetLogger(ctx).Warn("cannot record the progress", "error", err)
	}
}

// notch changes when progress is worth an event: with each percent or, if the total is
// not known, eight times while the count doubles.
func notch(p schemas.Progress) int64 {
	if p.Total > 0 {
		return int64(p.Percent())
	}
	dropped := max(bits.Len64(uint64(p.Done))-4, 0)
	return -1 - p.Done>>dropped<<dropped
}

// lastProgress reads the memo, which a run inherits from the one that it continues.
//
//workflowcheck:ignore Decoding is a pure function, whatever caches the library keeps.
func lastProgress(ctx workflow.Context) (last schemas.Progress, ok bool) {
	payload := workflow.GetInfo(ctx).Memo.GetFields()[schemas.MemoProgress]
	ok = payload != nil && converter.GetDefaultDataConverter().FromPayload(payload, &last) == nil
	return last, ok
}
