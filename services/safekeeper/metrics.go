package safekeeper

import (
	"errors"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
)

type metrics struct {
	received metric.Int64Counter
	served   metric.Int64Counter
	syncTime metric.Float64Histogram
}

func newMetrics() (metrics, error) {
	meter := otel.Meter("github.com/pgvarve/varve/services/safekeeper")
	received, errReceived := meter.Int64Counter("varve.safekeeper.wal.received",
		metric.WithUnit("By"), metric.WithDescription("WAL received from proposers"))
	served, errServed := meter.Int64Counter("varve.safekeeper.wal.served",
		metric.WithUnit("By"), metric.WithDescription("Committed WAL sent to followers"))
	syncTime, errSync := meter.Float64Histogram("varve.safekeeper.sync.duration",
		metric.WithUnit("s"), metric.WithDescription("Time to make one batch of WAL durable"),
		metric.WithExplicitBucketBoundaries(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1))
	return metrics{received: received, served: served, syncTime: syncTime}, errors.Join(errReceived, errServed, errSync)
}
