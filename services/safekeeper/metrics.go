package safekeeper

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
)

type metrics struct {
	received, served, pulled, offloaded metric.Int64Counter
	evictions, failures                 metric.Int64Counter
	syncTime                            metric.Float64Histogram
	gauges                              metric.Registration
}

func newMetrics(timelines *registry) (m metrics, failure error) {
	meter := otel.Meter("github.com/pgvarve/varve/services/safekeeper")
	counter := func(name, unit, description string) metric.Int64Counter {
		c, err := meter.Int64Counter("varve.safekeeper."+name, metric.WithUnit(unit), metric.WithDescription(description))
		failure = errors.Join(failure, err)
		return c
	}
	gauge := func(name, unit, description string) metric.Int64ObservableGauge {
		g, err := meter.Int64ObservableGauge("varve.safekeeper."+name, metric.WithUnit(unit), metric.WithDescription(description))
		failure = errors.Join(failure, err)
		return g
	}
	m = metrics{
		received:  counter("wal.received", "By", "WAL received from proposers"),
		served:    counter("wal.served", "By", "Committed WAL sent to followers"),
		pulled:    counter("wal.pulled", "By", "WAL copied from peers"),
		offloaded: counter("wal.offloaded", "By", "WAL written to the object store"),
		evictions: counter("evictions", "{timeline}", "Idle timelines dropped from the disk"),
		failures:  counter("offload.failures", "{round}", "Failed attempts to offload, prune or evict"),
	}
	resident := gauge("timelines.resident", "{timeline}", "Timelines with WAL on the disk")
	evicted := gauge("timelines.evicted", "{timeline}", "Timelines with only their control file on the disk")
	retained := gauge("wal.retained", "By", "Committed WAL on the disk")
	backlog := gauge("offload.backlog", "By", "Committed WAL that is not known to be in the object store")
	var errSync, errGauges error
	m.syncTime, errSync = meter.Float64Histogram("varve.safekeeper.sync.duration",
		metric.WithUnit("s"), metric.WithDescription("Time to make one batch of WAL durable"),
		metric.WithExplicitBucketBoundaries(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1))
	m.gauges, errGauges = meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		var total struct{ resident, evicted, retained, backlog int64 }
		for _, t := range timelines.all() {
			v := t.look()
			if v.Evicted {
				total.evicted++
			} else {
				total.resident++
			}
			total.retained += int64(v.commit - v.Local)
			total.backlog += int64(v.commit - v.stored())
		}
		o.ObserveInt64(resident, total.resident)
		o.ObserveInt64(evicted, total.evicted)
		o.ObserveInt64(retained, total.retained)
		o.ObserveInt64(backlog, total.backlog)
		return nil
	}, resident, evicted, retained, backlog)
	return m, errors.Join(failure, errSync, errGauges)
}
