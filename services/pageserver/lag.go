package pageserver

import (
	"context"
	"net/http"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/rest"
)

func (s *server) lag() client.Lag {
	lag := s.partitions.Lag()
	lag.IngestBytes = s.backlog.Bytes()
	return lag
}

func (s *server) showLag(*http.Request, rest.None) (client.Lag, error) { return s.lag(), nil }

func (s *server) observe(_ context.Context, o metric.Observer) error {
	lag := s.lag()
	o.ObserveInt64(metrics.IngestLag, lag.IngestBytes)
	o.ObserveInt64(metrics.UploadLag, lag.UploadBytes)
	for state, count := range map[string]int64{"following": lag.Following, "stalled": lag.Stalled, "stopped": lag.Stopped} {
		o.ObserveInt64(metrics.Timelines, count, metric.WithAttributes(attribute.String("state", state)))
	}
	for kind, count := range s.partitions.Tasks() {
		o.ObserveInt64(metrics.Tasks, int64(count), metric.WithAttributes(attribute.String("kind", kind)))
	}
	return nil
}
