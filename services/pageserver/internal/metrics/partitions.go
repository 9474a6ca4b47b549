package metrics

import (
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/schemas"
)

// The instruments of what each partition spends on its tenant's WAL.
var (
	ReceivedBytes = counter("partition.received", "By", "WAL received from safekeepers, by partition number")
	DecodedBytes  = counter("partition.decoded", "By", "WAL decoded into records, by partition number")
)

// OfPartition labels a measurement. The tenant is left out, which bounds the series.
func OfPartition(index schemas.PartitionIndex) metric.AddOption {
	return metric.WithAttributeSet(attribute.NewSet(attribute.Int("partition", int(index))))
}
