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

const (
	vacuumSchedule  = "vacuum"
	scheduleTimeout = 10 * time.Second
)

// keepSchedule returns once Temporal has the schedule, or ctx has ended.
func keepSchedule(ctx context.Context, schedules client.ScheduleClient, every time.Duration) error {
	var last string
	_ = rest.Retry(ctx, func() error { // It fails only once ctx has ended.
		bounded, cancel := context.WithTimeout(ctx, scheduleTimeout)
		defer cancel()
		err := setSchedule(bounded, schedules, every)
		if err != nil && ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			slog.Warn("cannot schedule vacuum yet, and will keep trying", "error", err)
		}
		return err
	})
	return nil
}

// setSchedule changes only the interval of a schedule that exists, so that an operator's
// pause outlasts a restart.
func setSchedule(ctx context.Context, schedules client.ScheduleClient, every time.Duration) error {
	handle := schedules.GetHandle(ctx, vacuumSchedule)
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
		ID: vacuumSchedule, Spec: spec, Overlap: enums.SCHEDULE_OVERLAP_POLICY_SKIP,
		Action: &client.ScheduleWorkflowAction{
			ID: "vacuum", Workflow: string(schemas.WorkflowVacuum), Args: []any{schemas.VacuumInput{}},
			TaskQueue: schemas.TaskQueue, StaticSummary: "Vacuum all tenants, on schedule",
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
