package reconciler

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/rest"
)

// DefaultDetection is how long a node may be silent, unless Config says otherwise.
const DefaultDetection = 5 * time.Second

// beatPause is the time between two rounds, and so the most that a verdict comes late.
func beatPause(detection time.Duration) time.Duration {
	return min(detection, DefaultDetection) / 20
}

// heartbeats is what the heartbeat pass remembers.
type heartbeats struct {
	judge    *judge
	doubt    doubt // As last reported.
	doubting metric.Int64Gauge
	probes   sync.WaitGroup
	asking   sync.Map // The starts that have a probe in flight.
}

// heartbeat waits for no node: it sends probes, and judges by the answers that have come.
func (r *Reconciler) heartbeat(ctx context.Context) (failures error) {
	bounded, cancel := context.WithTimeout(ctx, r.beats.judge.detection)
	defer cancel()
	var nodes []catalog.Liveness
	err := r.catalog.Admit(bounded)
	if err == nil {
		nodes, err = r.catalog.Liveness(bounded)
	}
	if err != nil {
		r.report(ctx, doubtCatalog)
		return err
	}
	for _, node := range nodes {
		r.probe(node)
	}
	changes, doubt := r.beats.judge.review(time.Now(), nodes)
	r.report(ctx, doubt)
	r.lead.lacksNodes.Store(doubt == doubtNodes || doubt == doubtPageservers)
	if r.isFollower() { // It listens all the same, so that it can judge as soon as it leads.
		return nil
	}
	for _, node := range changes {
		slog.Info("a node's availability has changed", "role", node.Role, "node", node.ID, "availability", node.Availability, "lost", node.Lost)
		failures = errors.Join(failures, r.catalog.SetLiveness(bounded, node))
		if node.Lost {
			r.wakeFailovers()
		}
	}
	return failures
}

// probe has one request in flight to a node. It gives that up in time for a second try,
// in case only the connection has died.
func (r *Reconciler) probe(node catalog.Liveness) {
	key := startOf(node)
	if node.Policy == schemas.PolicyDecommissioned { // Its address may be another's by now.
		return
	}
	if _, busy := r.beats.asking.LoadOrStore(key, true); busy {
		return
	}
	r.beats.probes.Go(func() {
		defer r.beats.asking.Delete(key)
		ctx, cancel := context.WithTimeout(r.life, min(r.beats.judge.detection, DefaultDetection*2)/2)
		defer cancel()
		if r.answers(ctx, node.API) {
			r.beats.judge.hear(key, time.Now())
		}
	})
}

func (r *Reconciler) answers(ctx context.Context, api string) bool {
	body, err := rest.NewClient(api, r.token).Stream(ctx, http.MethodGet, "/healthz", nil)
	if err != nil {
		return false
	}
	defer body.Close()
	_, err = io.Copy(io.Discard, body) // So that the connection is used again.
	return err == nil
}

func (r *Reconciler) report(ctx context.Context, now doubt) {
	for reason := range doubtCauses {
		var value int64
		if reason == now {
			value = 1
		}
		r.beats.doubting.Record(ctx, value, metric.WithAttributes(attribute.String("reason", string(reason))))
	}
	switch now {
	case r.beats.doubt:
	case noDoubt:
		slog.Info("the controller trusts its heartbeats again")
	default:
		slog.Warn("the controller suspects itself, and moves nothing", "reason", now, "cause", doubtCauses[now])
	}
	r.beats.doubt = now
}
