package worker

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"go.temporal.io/api/enums/v1"
	"go.temporal.io/api/operatorservice/v1"
	"go.temporal.io/api/serviceerror"
	"go.temporal.io/api/workflowservice/v1"
	"go.temporal.io/sdk/client"

	"github.com/pgvarve/varve/schemas/labels"
)

const (
	attributeTimeout = 5 * time.Second
	// lookTimeout is how long an index that does not answer holds up a worker's start.
	lookTimeout = 15 * time.Second
	lookPause   = 100 * time.Millisecond
	// attributePause is also about how long a new attribute takes to reach all of Temporal's services.
	attributePause     = 5 * time.Second
	lastAttributePause = time.Minute
)

// searchIndex is the search attributes of the worker's namespace. Without them every
// operation still works, but cannot be found by its tenant, branch or node.
type searchIndex struct {
	temporal  client.Client
	namespace string
	usable    atomic.Bool
}

// probe searches by the attributes, which needs no right to administer the namespace.
func (s *searchIndex) probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, attributeTimeout)
	defer cancel()
	query := strings.Join(labels.Attributes, " = 'none' AND ") + " = 'none'"
	_, err := s.temporal.CountWorkflow(ctx, &workflowservice.CountWorkflowExecutionsRequest{Query: query})
	return err
}

// look is called before the worker polls, so that its first workflows get their attributes.
func (s *searchIndex) look(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	// A Temporal that has just started may show a namespace before it can search it.
	err := s.probe(ctx)
	for ; err != nil && !lacking(err) && ctx.Err() == nil; err = s.probe(ctx) {
		time.Sleep(lookPause)
	}
	s.usable.Store(err == nil)
}

// keep registers the attributes. It returns once they are usable, or ctx has ended.
func (s *searchIndex) keep(ctx context.Context) {
	var warned, seen bool
	for pause := attributePause; !s.usable.Load(); {
		if err := s.probe(ctx); err == nil {
			s.usable.Store(seen) // From the second time, when they have had a pause to spread.
			seen, pause = true, attributePause
		} else if lacking(err) {
			if err := s.register(ctx); err != nil && ctx.Err() == nil {
				if pause = min(2*pause, lastAttributePause); !warned {
					slog.Warn("cannot register the search attributes, so operations cannot be searched by tenant, branch or node: "+
						"have Temporal's administrator add them, with the type Keyword",
						"attributes", strings.Join(labels.Attributes, ","), "namespace", s.namespace, "error", err)
				}
				warned = true
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// lacking reports whether a probe was answered with a no.
func lacking(err error) bool {
	_, unknown := errors.AsType[*serviceerror.InvalidArgument](err)
	_, denied := errors.AsType[*serviceerror.PermissionDenied](err)
	return unknown || denied
}

// register adds each by itself, since some stores refuse all if one exists.
func (s *searchIndex) register(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, attributeTimeout)
	defer cancel()
	for _, attribute := range labels.Attributes {
		_, err := s.temporal.OperatorService().AddSearchAttributes(ctx, &operatorservice.AddSearchAttributesRequest{
			Namespace: s.namespace, SearchAttributes: map[string]enums.IndexedValueType{attribute: enums.INDEXED_VALUE_TYPE_KEYWORD},
		})
		if _, exists := errors.AsType[*serviceerror.AlreadyExists](err); err != nil && !exists {
			return err
		}
	}
	return nil
}
