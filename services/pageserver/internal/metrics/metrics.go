// Package metrics names what a pageserver measures.
package metrics

import (
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
)

var meter = otel.Meter("varve/pageserver")

// The instruments. Making one fails only for a malformed name, and still gives one that works.
var (
	IngestedBytes   = counter("ingested", "By", "WAL ingested")
	FlushedBytes    = counter("flushed", "By", "Layer files written")
	UploadedBytes   = counter("uploaded", "By", "Layer files uploaded")
	DownloadedBytes = counter("downloaded", "By", "Layer files downloaded")
	Commits         = counter("commits", "{txn}", "Txns committed")
	Rejections      = counter("rejections", "{txn}", "Txns whose commit was rejected")
	IngestFailures  = counter("ingest.failures", "{timeline}", "Timelines stopped by WAL that they cannot ingest")
	PagesServed     = counter("pages", "{page}", "Pages served")

	MemoryBytes, _ = meter.Int64UpDownCounter("varve.pageserver.memory",
		metric.WithUnit("By"), metric.WithDescription("Held by open and frozen layers"))
	GetPageSeconds, _ = meter.Float64Histogram("varve.pageserver.getpage.duration",
		metric.WithUnit("s"), metric.WithDescription("Time to answer a GetPage request"),
		metric.WithExplicitBucketBoundaries(25e-6, 100e-6, 250e-6, 1e-3, 5e-3, 25e-3, 0.1, 1, 10))
)

func counter(name, unit, description string) metric.Int64Counter {
	c, _ := meter.Int64Counter("varve.pageserver."+name, metric.WithUnit(unit), metric.WithDescription(description))
	return c
}
