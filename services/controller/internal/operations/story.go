package operations

import (
	"cmp"
	"encoding/json"
	"strings"

	commonpb "go.temporal.io/api/common/v1"
	"go.temporal.io/api/enums/v1"
	failurepb "go.temporal.io/api/failure/v1"
	historypb "go.temporal.io/api/history/v1"
	workflowpb "go.temporal.io/api/workflow/v1"
	"go.temporal.io/sdk/converter"

	"github.com/pgvarve/varve/schemas"
)

// story turns a workflow's history into an operation. Each activity and each child
// workflow is a step, named by its summary.
type story struct {
	op         schemas.Operation
	byEvent    map[int64]int  // A step's index, by the event that scheduled it.
	byActivity map[string]int // A step's index, by its activity's id.
}

func newStory(outline schemas.Operation) *story {
	return &story{op: outline, byEvent: map[int64]int{}, byActivity: map[string]int{}}
}

func (s *story) read(event *historypb.HistoryEvent) {
	s.readStep(event)
	s.readChild(event)
	s.readOutcome(event)
}

func (s *story) readStep(event *historypb.HistoryEvent) {
	switch event.GetEventType() {
	case enums.EVENT_TYPE_ACTIVITY_TASK_SCHEDULED:
		s.byEvent[event.GetEventId()] = len(s.op.Steps)
		s.byActivity[event.GetActivityTaskScheduledEventAttributes().GetActivityId()] = len(s.op.Steps)
		s.op.Steps = append(s.op.Steps, schemas.Step{Name: stepName(event), Status: schemas.StatusRunning})
	case enums.EVENT_TYPE_ACTIVITY_TASK_STARTED:
		started := event.GetActivityTaskStartedEventAttributes()
		s.op.Steps[s.byEvent[started.GetScheduledEventId()]].Attempts = int(started.GetAttempt())
	case enums.EVENT_TYPE_ACTIVITY_TASK_COMPLETED:
		s.endStep(event.GetActivityTaskCompletedEventAttributes().GetScheduledEventId(), schemas.StatusCompleted, nil)
	case enums.EVENT_TYPE_ACTIVITY_TASK_CANCELED:
		s.endStep(event.GetActivityTaskCanceledEventAttributes().GetScheduledEventId(), schemas.StatusCancelled, nil)
	case enums.EVENT_TYPE_ACTIVITY_TASK_FAILED:
		failed := event.GetActivityTaskFailedEventAttributes()
		s.endStep(failed.GetScheduledEventId(), schemas.StatusFailed, failed.GetFailure())
	case enums.EVENT_TYPE_ACTIVITY_TASK_TIMED_OUT:
		timedOut := event.GetActivityTaskTimedOutEventAttributes()
		s.endStep(timedOut.GetScheduledEventId(), schemas.StatusFailed, timedOut.GetFailure())
	}
}

func (s *story) readChild(event *historypb.HistoryEvent) {
	switch event.GetEventType() {
	case enums.EVENT_TYPE_START_CHILD_WORKFLOW_EXECUTION_INITIATED:
		s.byEvent[event.GetEventId()] = len(s.op.Steps)
		s.op.Steps = append(s.op.Steps, schemas.Step{Name: stepName(event), Status: schemas.StatusRunning})
	case enums.EVENT_TYPE_START_CHILD_WORKFLOW_EXECUTION_FAILED:
		s.endStep(event.GetStartChildWorkflowExecutionFailedEventAttributes().GetInitiatedEventId(), schemas.StatusFailed, nil)
	case enums.EVENT_TYPE_CHILD_WORKFLOW_EXECUTION_COMPLETED:
		s.endStep(event.GetChildWorkflowExecutionCompletedEventAttributes().GetInitiatedEventId(), schemas.StatusCompleted, nil)
	case enums.EVENT_TYPE_CHILD_WORKFLOW_EXECUTION_CANCELED:
		s.endStep(event.GetChildWorkflowExecutionCanceledEventAttributes().GetInitiatedEventId(), schemas.StatusCancelled, nil)
	case enums.EVENT_TYPE_CHILD_WORKFLOW_EXECUTION_FAILED:
		failed := event.GetChildWorkflowExecutionFailedEventAttributes()
		s.endStep(failed.GetInitiatedEventId(), schemas.StatusFailed, failed.GetFailure())
	case enums.EVENT_TYPE_CHILD_WORKFLOW_EXECUTION_TERMINATED:
		s.endStep(event.GetChildWorkflowExecutionTerminatedEventAttributes().GetInitiatedEventId(), schemas.StatusFailed, nil)
	case enums.EVENT_TYPE_CHILD_WORKFLOW_EXECUTION_TIMED_OUT:
		s.endStep(event.GetChildWorkflowExecutionTimedOutEventAttributes().GetInitiatedEventId(), schemas.StatusFailed, nil)
	}
}

func (s *story) endStep(scheduled int64, status schemas.Status, failure *failurepb.Failure) {
	step := &s.op.Steps[s.byEvent[scheduled]]
	step.Status = status
	step.Error, _ = describeFailure(failure)
}

func (s *story) readOutcome(event *historypb.HistoryEvent) {
	const tidied = "; the controller finishes or undoes what it left"
	switch event.GetEventType() {
	case enums.EVENT_TYPE_WORKFLOW_TASK_FAILED: // Temporal retries it for ever, so say why nothing moves.
		s.op.Error, _ = describeFailure(event.GetWorkflowTaskFailedEventAttributes().GetFailure())
	case enums.EVENT_TYPE_WORKFLOW_TASK_COMPLETED:
		s.op.Error = ""
	case enums.EVENT_TYPE_WORKFLOW_EXECUTION_COMPLETED:
		s.end(event, schemas.StatusCompleted)
		s.op.Result = report(event.GetWorkflowExecutionCompletedEventAttributes().GetResult())
	case enums.EVENT_TYPE_WORKFLOW_EXECUTION_CANCELED:
		s.end(event, schemas.StatusCancelled)
	case enums.EVENT_TYPE_WORKFLOW_EXECUTION_FAILED:
		s.end(event, schemas.StatusFailed)
		failure := event.GetWorkflowExecutionFailedEventAttributes().GetFailure()
		s.op.Error, s.op.ErrorCode = describeFailure(failure)
		s.op.Result = report(failure.GetApplicationFailureInfo().GetDetails())
	case enums.EVENT_TYPE_WORKFLOW_EXECUTION_TERMINATED:
		s.end(event, schemas.StatusFailed)
		reason := cmp.Or(event.GetWorkflowExecutionTerminatedEventAttributes().GetReason(), "no reason given")
		s.op.Error, s.op.ErrorCode = "it was terminated ("+reason+")"+tidied, schemas.CodeInternal
	case enums.EVENT_TYPE_WORKFLOW_EXECUTION_TIMED_OUT:
		s.end(event, schemas.StatusFailed)
		s.op.Error, s.op.ErrorCode = "it timed out"+tidied, schemas.CodeUnavailable
	}
}

// end overrides the outline, which was read before the history.
func (s *story) end(event *historypb.HistoryEvent, status schemas.Status) {
	s.op.Status, s.op.EndedAt = status, event.GetEventTime().AsTime()
	s.op.Waiting = ""
}

// report returns what a workflow returned, or gave as the details of its failure.
func report(payloads *commonpb.Payloads) (result json.RawMessage) {
	if converter.GetDefaultDataConverter().FromPayloads(payloads, &result) != nil {
		return nil
	}
	return result
}

// text returns the string in a payload, if it holds one.
func text(payload *commonpb.Payload) (s string) {
	if converter.GetDefaultDataConverter().FromPayload(payload, &s) != nil {
		return ""
	}
	return s
}

// progress returns the progress in a payload, if it holds one.
func progress(payload *commonpb.Payload) (p *schemas.Progress) {
	if converter.GetDefaultDataConverter().FromPayload(payload, &p) != nil {
		return nil
	}
	return p
}

// heartbeat reads an activity's last one: a note and, if the step counts its work, the count.
func heartbeat(details []*commonpb.Payload) (note string, counted *schemas.Progress) {
	if len(details) > 0 {
		note = text(details[0])
	}
	if len(details) > 1 {
		counted = progress(details[1])
	}
	return note, counted
}

// operation adds what a history lacks: the attempts and the progress of running activities.
func (s *story) operation(pending []*workflowpb.PendingActivityInfo) schemas.Operation {
	for _, activity := range pending {
		if i, ok := s.byActivity[activity.GetActivityId()]; ok && s.op.Steps[i].Status == schemas.StatusRunning {
			s.op.Steps[i].Attempts = int(activity.GetAttempt())
			s.op.Steps[i].Error, _ = describeFailure(activity.GetLastFailure())
			s.op.Steps[i].Note, s.op.Steps[i].Progress = heartbeat(activity.GetHeartbeatDetails().GetPayloads())
		}
	}
	for i, step := range s.op.Steps {
		if s.op.Status.Ended() && !step.Status.Ended() {
			s.op.Steps[i].Status = schemas.StatusCancelled
		}
	}
	return s.op
}

func stepName(scheduled *historypb.HistoryEvent) string {
	return cmp.Or(text(scheduled.GetUserMetadata().GetSummary()),
		scheduled.GetActivityTaskScheduledEventAttributes().GetActivityType().GetName(),
		scheduled.GetStartChildWorkflowExecutionInitiatedEventAttributes().GetWorkflowType().GetName())
}

// describeFailure returns the outermost message that carries a code. Without one,
// it joins the messages of the whole chain.
func describeFailure(failure *failurepb.Failure) (string, schemas.Code) {
	if failure == nil {
		return "", ""
	}
	var messages []string
	for ; failure != nil; failure = failure.GetCause() {
		switch code := schemas.Code(failure.GetApplicationFailureInfo().GetType()); code {
		case schemas.CodeInvalid, schemas.CodeUnauthorized, schemas.CodeNotFound, schemas.CodeConflict,
			schemas.CodeStale, schemas.CodeBroken, schemas.CodeUnavailable, schemas.CodeInternal:
			return strings.Join(append(messages, failure.GetMessage()), ": "), code
		}
		told := len(messages) > 0 && strings.Contains(messages[len(messages)-1], failure.GetMessage())
		if failure.GetActivityFailureInfo() == nil && !told { // The former says only "activity error".
			messages = append(messages, failure.GetMessage())
		}
	}
	return strings.Join(messages, ": "), schemas.CodeInternal
}
