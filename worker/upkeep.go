package worker

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/api/serviceerror"
	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/temporal"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const scheduleTimeout = 10 * time.Second

// chore is a workflow that runs on a Temporal Schedule.
type chore struct {
	id       string // Of the schedule. It is also the verb in its flag.
	workflow schemas.WorkflowName
	input    any
	summary  string
}

var (
	vacuums    = chore{"vacuum", schemas.WorkflowVacuum, schemas.VacuumInput{}, "Vacuum all tenants, on schedule"}
	rebalances = chore{"rebalance", schemas.WorkflowRebalance, schemas.RebalanceInput{Automatic: true}, "Rebalance the pageservers, on schedule"}
)

func (c chore) check(every time.Duration) error {
	if every != 0 && every < time.Second {
		return schemas.Errorf(schemas.CodeInvalid, "cannot %s every %s: give --%[1]s-interval 1s or more, or 0 for no schedule", c.id, every)
	}
	return nil
}

// keepSchedule returns once Temporal has the schedule, or ctx has ended.
func keepSchedule(ctx context.Context, schedules client.ScheduleClient, c chore, every time.Duration) error {
	var last string
	_ = rest.Retry(ctx, func() error { // It fails only once ctx has ended.
		bounded, cancel := context.WithTimeout(ctx, scheduleTimeout)
		defer cancel()
		err := setSchedule(bounded, schedules, c, every)
		if err != nil && ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			slog.Warn("cannot schedule "+c.id+" yet, and will keep trying", "error", err)
		}
		return err
	})
	return nil
}

// setSchedule changes only the interval of a schedule that exists, so that an operator's
// pause outlasts a restart.
func setSchedule(ctx context.Context, schedules client.ScheduleClient, c chore, every time.Duration) error {
	handle := schedules.GetHandle(ctx, c.id)
	if every == 0 {
		err := handle.Delete(ctx)
		if _, none := errors.AsType[*serviceerror.NotFound](err); none {
			return nil
		}
		return err
	}
	// The first run is a whole interval away, whatever the time of day.
	every = every.Truncate(time.Second)
	offset := time.Duration(time.Now().Add(-time.Second).Unix()) * time.Second % every
	spec := client.ScheduleSpec{Intervals: []client.ScheduleIntervalSpec{{Every: every, Offset: offset}}}
	_, err := schedules.Create(ctx, client.ScheduleOptions{
		ID: c.id, Spec: spec, Overlap: enums.SCHEDULE_OVERLAP_POLICY_SKIP,
		Action: &client.ScheduleWorkflowAction{
			ID: c.id, Workflow: string(c.workflow), Args: []any{c.input},
			TaskQueue: schemas.TaskQueue, StaticSummary: c.summary,
		},
	})
	if !errors.Is(err, temporal.ErrScheduleAlreadyRunning) {
		return err
	}
	return handle.Update(ctx, client.ScheduleUpdateOptions{DoUpdate: func(in client.ScheduleUpdateInput) (*client.ScheduleUpdate, error) {
		schedule := in.Description.Schedule
		if now := schedule.Spec; now != nil && len(now.Intervals) == 1 && now.Intervals[0].Every == every {
			return nil, temporal.ErrSkipScheduleUpdate
		}
		schedule.Spec = &spec
		return &client.ScheduleUpdate{Schedule: &schedule}, nil
	}})
}
