package metrics

import (
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
)

// The instruments that are read at each scrape. They are sums over all tenants.
var (
	IngestLag = gauge("ingest.lag", "By", "Committed WAL that is not ingested")
	UploadLag = gauge("upload.lag", "By", "Ingested WAL that no committed txn holds")
	Timelines = gauge("timelines", "{timeline}", "Timelines of attached partitions, by how their ingest stands")
	Tasks     = gauge("tasks", "{task}", "Background work under way, by kind")
)

func gauge(name, unit, description string) metric.Int64ObservableGauge {
	g, _ := meter.Int64ObservableGauge("varve.pageserver."+name, metric.WithUnit(unit), metric.WithDescription(description))
	return g
}

// Observe has read give those instruments their values, until stop is called.
func Observe(read metric.Callback) (stop func()) {
	registration, err := meter.RegisterCallback(read, IngestLag, UploadLag, Timelines, Tasks)
	if err != nil {
		otel.Handle(err)
		return func() {}
	}
	return func() { _ = registration.Unregister() } // It fails only with a provider that is shut down.
}
