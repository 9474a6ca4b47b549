package worker

import (
	"bytes"
	"context"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.temporal.io/api/operatorservice/v1"
	"go.temporal.io/api/serviceerror"
	"go.temporal.io/api/workflowservice/v1"
	"go.temporal.io/sdk/client"
	"google.golang.org/grpc"
)

// managedTemporal lets only its administrator add search attributes.
type managedTemporal struct {
	client.Client
	operatorservice.OperatorServiceClient
	added atomic.Bool
}

func (m *managedTemporal) OperatorService() operatorservice.OperatorServiceClient { return m }

func (*managedTemporal) AddSearchAttributes(context.Context, *operatorservice.AddSearchAttributesRequest, ...grpc.CallOption) (*operatorservice.AddSearchAttributesResponse, error) {
	return nil, serviceerror.NewPermissionDenied("Request unauthorized.", "")
}

func (m *managedTemporal) CountWorkflow(context.Context, *workflowservice.CountWorkflowExecutionsRequest) (*workflowservice.CountWorkflowExecutionsResponse, error) {
	if !m.added.Load() {
		return nil, serviceerror.NewInvalidArgument("invalid search attribute: Tenant")
	}
	return &workflowservice.CountWorkflowExecutionsResponse{}, nil
}

func TestRefusedSearchAttributesAreNamedOnceAndUsedWhenTheyCome(t *testing.T) {
	var logged bytes.Buffer
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&logged, nil)))
	synctest.Test(t, func(t *testing.T) {
		temporal := &managedTemporal{}
		index := &searchIndex{temporal: temporal, namespace: "theirs"}
		index.look(t.Context())
		time.AfterFunc(time.Hour, func() {
			if index.usable.Load() {
				t.Error("attributes that the namespace lacks would be set")
			}
			temporal.added.Store(true)
		})
		if index.keep(t.Context()); !index.usable.Load() || !temporal.added.Load() {
			t.Error("it did not wait until they were usable")
		}
	})
	if strings.Count(logged.String(), "attributes=Tenant,Branch,Node namespace=theirs") != 1 {
		t.Errorf("want one warning, got: %s", &logged)
	}
}
