package objectstore

import (
	"context"
	"errors"
	"io"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/schemas"
)

const (
	checkTimeout = 20 * time.Second
	// Health has the store checked if it has not been used for probeHealthy or, while it
	// fails, checked for probeFailing.
	probeHealthy = 10 * time.Second
	probeFailing = time.Second
	// failureAge is longer than any pause between retries. A failure that has not recurred
	// in that time is forgotten once a check succeeds.
	failureAge = 15 * time.Second
)

// startTimeout is how long a store that hangs holds up a server that can do without it.
var startTimeout = 3 * time.Second

// Making an instrument fails only for a malformed name, and still gives one that works.
var (
	meter       = otel.Meter("varve/objectstore")
	requests, _ = meter.Int64Counter("varve.objectstore.requests",
		metric.WithUnit("{request}"), metric.WithDescription("Requests to the object store, by verb and outcome"))
	requestSeconds, _ = meter.Float64Histogram("varve.objectstore.request.duration",
		metric.WithUnit("s"), metric.WithDescription("Time until the object store answers"),
		metric.WithExplicitBucketBoundaries(1e-3, 5e-3, 25e-3, 0.1, 0.5, 2, 10, 60))
	failingVerbs, _ = meter.Int64UpDownCounter("varve.objectstore.failing",
		metric.WithUnit("{verb}"), metric.WithDescription("Verbs whose last request to the object store failed"))
)

// verb is a kind of request. A store that throttles writes may still serve reads, so each is judged alone.
type verb string

const (
	verbPut    verb = "put"
	verbGet    verb = "get"
	verbList   verb = "list"
	verbDelete verb = "delete"
	verbCheck  verb = "check"
)

// monitor measures a backend, and remembers which verbs fail.
type monitor struct {
	backend backend

	mu      sync.Mutex
	failed  map[verb]time.Time // When each last failed, unless it has succeeded since.
	used    time.Time
	probed  time.Time
	probing bool
}

func newMonitor(b backend) *monitor { return &monitor{backend: b, failed: map[verb]time.Time{}} }

// Health returns an error while a store from Open fails. It does not wait: it starts a check
// if there is no recent news. The error names no object, so /readyz may show it.
func Health(store Store) error {
	m, ok := store.(*monitor)
	if !ok {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if due := time.Since(m.used) > probeHealthy || len(m.failed) > 0 && time.Since(m.probed) > probeFailing; due && !m.probing {
		m.probing = true
		go func() { _ = m.probe(context.Background(), checkTimeout) }() // It records the outcome.
	}
	if len(m.failed) == 0 {
		return nil
	}
	return schemas.Errorf(schemas.CodeUnavailable, "requests to the object store fail %v, and are being retried: the log has the cause", slices.Sorted(maps.Keys(m.failed)))
}

func (m *monitor) probe(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	began := time.Now()
	err := m.backend.check(ctx)
	m.record(ctx, verbCheck, began, err)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.probing, m.probed = false, time.Now()
	for v, at := range m.failed {
		if err == nil && time.Since(at) > failureAge {
			m.judge(ctx, v, nil)
		}
	}
	return err
}

// outcomeOf returns "" for a request that says nothing of the store.
func outcomeOf(ctx context.Context, v verb, err error) string {
	switch code := schemas.CodeOf(err); {
	case err == nil:
		return "ok"
	case code == schemas.CodeNotFound:
		return "not_found"
	case errors.Is(ctx.Err(), context.Canceled) || code == schemas.CodeInvalid && v != verbCheck:
		return ""
	case throttled(err):
		return "throttled"
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	}
	return "error"
}

func (m *monitor) record(ctx context.Context, v verb, began time.Time, err error) {
	outcome, name := outcomeOf(ctx, v, err), attribute.String("verb", string(v))
	if outcome == "" {
		return
	}
	requests.Add(ctx, 1, metric.WithAttributes(name, attribute.String("outcome", outcome)))
	requestSeconds.Record(ctx, time.Since(began).Seconds(), metric.WithAttributes(name))
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		err = nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used = time.Now()
	m.judge(ctx, v, err)
}

// judge is called under mu.
func (m *monitor) judge(ctx context.Context, v verb, err error) {
	before := len(m.failed)
	if delete(m.failed, v); err != nil {
		m.failed[v] = time.Now()
	}
	change := len(m.failed) - before
	failingVerbs.Add(ctx, int64(change))
	if change > 0 && (v != verbCheck || !m.probed.IsZero()) { // Open's caller reports the first check.
		slog.Warn("the object store fails", "verb", v, "error", err)
	} else if change < 0 {
		slog.Info("the object store works again", "verb", v)
	}
}

func (m *monitor) Put(ctx context.Context, key string, body io.ReadSeeker) error {
	began := time.Now()
	err := m.backend.Put(ctx, key, body)
	m.record(ctx, verbPut, began, err)
	return err
}

func (m *monitor) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	began := time.Now()
	body, err := m.backend.Get(ctx, key)
	m.record(ctx, verbGet, began, err)
	return body, err
}

// List counts as one request, however many pages it has.
func (m *monitor) List(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		var failure error
		defer func(began time.Time) { m.record(ctx, verbList, began, failure) }(time.Now())
		for object, err := range m.backend.List(ctx, prefix) {
			if failure = err; !yield(object, err) {
				return
			}
		}
	}
}

func (m *monitor) Delete(ctx context.Context, keys []string) error {
	began := time.Now()
	err := m.backend.Delete(ctx, keys)
	m.record(ctx, verbDelete, began, err)
	return err
}
