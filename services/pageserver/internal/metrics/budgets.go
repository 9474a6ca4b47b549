package metrics

import "go.opentelemetry.io/otel/metric"

// The instruments of the memory and disk budgets.
var (
	EvictedBytes = counter("evicted", "By", "Layer files evicted from the disk")
	SpilledBytes = counter("spilled", "By", "In-memory layers moved to ephemeral files")

	DiskBytes, _ = meter.Int64UpDownCounter("varve.pageserver.disk",
		metric.WithUnit("By"), metric.WithDescription("Counted against the disk budget"))
)
