package e2e

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	metricscollector "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/pgvarve/varve/schemas"
)

// traces collects, for each trace id, its spans as "service: name".
type traces struct {
	mu    sync.Mutex
	spans map[string][]string
	// measures holds the names of the metrics that came with them.
	measures sync.Map
}

func (c *traces) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/v1/metrics" {
		c.takeMetrics(w, r)
		return
	}
	var export collector.ExportTraceServiceRequest
	body, err := io.ReadAll(r.Body)
	if err != nil || proto.Unmarshal(body, &export) != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, process := range export.ResourceSpans {
		var service string
		for _, attribute := range process.Resource.Attributes {
			if attribute.Key == "service.name" {
				service = attribute.Value.GetStringValue()
			}
		}
		for _, scope := range process.ScopeSpans {
			for _, span := range scope.Spans {
				c.spans[string(span.TraceId)] = append(c.spans[string(span.TraceId)], service+": "+span.Name)
			}
		}
	}
}

func (c *traces) takeMetrics(w http.ResponseWriter, r *http.Request) {
	var export metricscollector.ExportMetricsServiceRequest
	body, err := io.ReadAll(r.Body)
	if err != nil || proto.Unmarshal(body, &export) != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	for _, process := range export.ResourceMetrics {
		for _, scope := range process.ScopeMetrics {
			for _, metric := range scope.Metrics {
				c.measures.Store(metric.Name, true)
			}
		}
	}
}

// requireOneTrace requires a trace that has a span starting with each of wanted.
func (c *traces) requireOneTrace(t *testing.T, wanted ...string) {
	t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	missing := wanted
	for _, spans := range c.spans {
		lacks := slices.DeleteFunc(slices.Clone(wanted), func(want string) bool {
			return slices.ContainsFunc(spans, func(span string) bool { return strings.HasPrefix(span, want) })
		})
		if len(lacks) < len(missing) {
			missing = lacks
		}
	}
	if len(missing) > 0 {
		t.Errorf("the closest trace lacks %q", missing)
	}
}

func TestOneTraceRunsFromRESTToTheServices(t *testing.T) {
	seen := &traces{spans: map[string][]string{}}
	server := httptest.NewServer(seen)
	defer server.Close()
	c := newCluster(t)
	c.Env = append(c.Env, "OTEL_EXPORTER_OTLP_ENDPOINT="+server.URL)
	c.up()
	exercise(c)

	for _, process := range c.status().Processes {
		if process.Role == schemas.RoleCatalog {
			continue
		}
		if metrics := scrape(t, process.API); !strings.Contains(metrics, "# TYPE") {
			t.Errorf("%s %d serves %q", process.Role, process.ID, metrics)
		}
	}
	c.stop() // Each role sends its last spans as it ends.
	for _, name := range []string{"varve.compute.commit.duration", "varve.pageserver.getpage.duration", "varve.safekeeper.sync.duration"} {
		if _, came := seen.measures.Load(name); !came {
			t.Errorf("%s was not exported", name)
		}
	}
	seen.requireOneTrace(t, "varve-controller: controller POST /control/v1/tenant/{tenant}/relocate", "varve-worker: RunWorkflow:Relocate",
		"varve-worker: RunActivity:CutOver", "varve-pageserver: pageserver ", "varve-compute: compute ")
	seen.requireOneTrace(t, "varve-controller: controller POST /control/v1/tenant", "varve-worker: RunWorkflow:CreateTenant",
		"varve-compute: compute POST /v1/initdb", "varve-pageserver: pageserver ", "varve-safekeeper: safekeeper ")
}
