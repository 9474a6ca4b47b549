// Package telemetry sets up a process's logs, traces and metrics.
package telemetry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	"go.opentelemetry.io/otel/sdk/trace"

	"github.com/pgvarve/varve/schemas"
)

const flushTimeout = 2 * time.Second

// Setup installs the global logger, tracer and meter, and returns a function that
// flushes them. Logs go to standard error and metrics to /metrics. Traces leave the
// process only if the standard OTLP variables name a collector.
func Setup(ctx context.Context, role schemas.Role, id schemas.NodeID, level slog.Level) (flush func() error, err error) {
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level})))
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { slog.Warn("telemetry failed", "error", err) }))
	otel.SetTextMapPropagator(propagation.TraceContext{})

	process, err := resource.Merge(resource.Environment(), resource.NewSchemaless(
		attribute.String("service.name", "varve-"+string(role)),
		attribute.String("service.instance.id", fmt.Sprint(id)),
	))
	if err != nil {
		return nil, err
	}
	scraped, err := prometheus.New(prometheus.WithoutScopeInfo())
	if err != nil {
		return nil, err
	}
	meters := metric.NewMeterProvider(metric.WithResource(process), metric.WithReader(scraped))
	otel.SetMeterProvider(meters)

	options := []trace.TracerProviderOption{trace.WithResource(process)}
	if os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT") != "" || os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") != "" {
		exporter, err := otlptracehttp.New(ctx)
		if err != nil {
			return nil, fmt.Errorf("cannot export traces: %w: check the OTEL_EXPORTER_OTLP_* variables", err)
		}
		options = append(options, trace.WithBatcher(exporter))
	}
	tracers := trace.NewTracerProvider(options...)
	otel.SetTracerProvider(tracers)

	return func() error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
		defer cancel()
		return errors.Join(tracers.Shutdown(ctx), meters.Shutdown(ctx))
	}, nil
}
