// Package telemetry sets up a process's logs, traces and metrics.
package telemetry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	"go.opentelemetry.io/otel/sdk/trace"

	"github.com/pgvarve/varve/schemas"
)

const flushTimeout = 2 * time.Second

// Setup installs the global logger, tracer and meter, and returns a function that
// flushes them. Logs go to standard error and metrics to /metrics. Traces and metrics
// are sent on only if the standard OTEL_* variables ask for it.
func Setup(ctx context.Context, role schemas.Role, id schemas.NodeID, level slog.Level) (flush func() error, err error) {
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})))
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { slog.Warn("telemetry failed", "error", err) }))
	otel.SetTextMapPropagator(propagation.TraceContext{})

	scraped, err := prometheus.New(prometheus.WithoutScopeInfo())
	if err != nil {
		return nil, err
	}
	p, err := newProviders(ctx, role, id, scraped)
	if err != nil {
		return nil, err
	}
	otel.SetMeterProvider(p.meters)
	otel.SetTracerProvider(p.tracers)
	return func() error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
		defer cancel()
		// A collector that is down does not make a clean stop a failure.
		if err := p.shutdown(ctx); err != nil {
			slog.Warn("cannot send the last traces and metrics", "error", err)
		}
		return nil
	}, nil
}

type providers struct {
	meters  *metric.MeterProvider
	tracers *trace.TracerProvider
}

func newProviders(ctx context.Context, role schemas.Role, id schemas.NodeID, scraped metric.Reader) (none providers, err error) {
	process, err := resource.Merge(resource.NewSchemaless(
		attribute.String("service.name", "varve-"+string(role)),
		attribute.String("service.instance.id", instance(role, id)),
	), resource.Environment())
	if err != nil {
		return none, err
	}
	meterOptions := []metric.Option{metric.WithResource(process), metric.WithReader(scraped)}
	if exporter, err := metricExporter(ctx); err != nil {
		return none, fmt.Errorf("cannot export metrics: %w", err)
	} else if exporter != nil {
		meterOptions = append(meterOptions, metric.WithReader(metric.NewPeriodicReader(exporter)))
	}
	tracerOptions := []trace.TracerProviderOption{trace.WithResource(process)}
	if exporter, err := spanExporter(ctx); err != nil {
		return none, fmt.Errorf("cannot export traces: %w", err)
	} else if exporter != nil {
		tracerOptions = append(tracerOptions, trace.WithBatcher(exporter))
	}
	return providers{metric.NewMeterProvider(meterOptions...), trace.NewTracerProvider(tracerOptions...)}, nil
}

// instance tells processes apart, also if they share a service name. Controllers and
// workers have no ids of their own.
func instance(role schemas.Role, id schemas.NodeID) string {
	if host, err := os.Hostname(); err == nil && (role == schemas.RoleController || role == schemas.RoleWorker) {
		return fmt.Sprintf("%s-%s-%d", role, host, os.Getpid())
	}
	return fmt.Sprintf("%s-%d", role, id)
}

func (p providers) shutdown(ctx context.Context) error {
	var (
		both           sync.WaitGroup
		spans, metrics error
	)
	both.Go(func() { spans = p.tracers.Shutdown(ctx) })
	both.Go(func() { metrics = p.meters.Shutdown(ctx) })
	both.Wait()
	return errors.Join(spans, metrics)
}
