package telemetry

import (
	"context"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.opentelemetry.io/otel/sdk/metric"
	metrics "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	traces "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"

	"github.com/pgvarve/varve/schemas"
)

// collector notes which signals came, and how.
type collector struct {
	mu   sync.Mutex
	seen map[string]bool
}

func (c *collector) note(what string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seen[what] = true
}

func (c *collector) take() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer clear(c.seen)
	return strings.Join(slices.Sorted(maps.Keys(c.seen)), ", ")
}

type traceService struct {
	traces.UnimplementedTraceServiceServer
	*collector
}

func (s traceService) Export(_ context.Context, in *traces.ExportTraceServiceRequest) (*traces.ExportTraceServiceResponse, error) {
	for _, attribute := range in.GetResourceSpans()[0].GetResource().GetAttributes() {
		if attribute.GetKey() == "service.name" {
			s.note("grpc traces of " + attribute.GetValue().GetStringValue())
		}
	}
	return &traces.ExportTraceServiceResponse{}, nil
}

type metricService struct {
	metrics.UnimplementedMetricsServiceServer
	*collector
}

func (s metricService) Export(_ context.Context, in *metrics.ExportMetricsServiceRequest) (*metrics.ExportMetricsServiceResponse, error) {
	s.note("grpc " + in.GetResourceMetrics()[0].GetScopeMetrics()[0].GetMetrics()[0].GetName())
	return &metrics.ExportMetricsServiceResponse{}, nil
}

func TestStandardVariablesChooseWhatIsExportedAndHow(t *testing.T) {
	c := &collector{seen: map[string]bool{}}
	web := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { c.note("http " + r.URL.Path) }))
	defer web.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	traces.RegisterTraceServiceServer(server, traceService{collector: c})
	metrics.RegisterMetricsServiceServer(server, metricService{collector: c})
	go func() { _ = server.Serve(listener) }() // It ends with Stop.
	defer server.Stop()
	expand := strings.NewReplacer("~", "EXPORTER_OTLP_", "WEB", web.URL, "RPC", "http://"+listener.Addr().String())

	for variables, want := range map[string]string{
		"":                                    "",
		"~ENDPOINT=WEB":                       "http /v1/metrics, http /v1/traces",
		"~ENDPOINT=WEB SDK_DISABLED=true":     "",
		"~ENDPOINT=WEB METRICS_EXPORTER=none": "http /v1/traces",
		"~METRICS_ENDPOINT=WEB/own":           "http /own",
		"~ENDPOINT=RPC ~PROTOCOL=grpc":        "grpc things, grpc traces of varve-pageserver",
		"~ENDPOINT=WEB ~TRACES_ENDPOINT=RPC ~TRACES_PROTOCOL=grpc SERVICE_NAME=mine": "grpc traces of mine, http /v1/metrics",
	} {
		t.Run(variables, func(t *testing.T) {
			setVariables(t, expand.Replace(variables))
			p, err := newProviders(t.Context(), schemas.RolePageserver, 2, metric.NewManualReader())
			if err != nil {
				t.Fatal(err)
			}
			_, span := p.tracers.Tracer("test").Start(t.Context(), "work")
			span.End()
			things, _ := p.meters.Meter("test").Int64Counter("things")
			things.Add(t.Context(), 1)
			if err := p.shutdown(t.Context()); err != nil {
				t.Fatal(err)
			}
			if got := c.take(); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}

func TestUnknownValuesAreNamed(t *testing.T) {
	for variables, want := range map[string]string{
		"TRACES_EXPORTER=zipkin":                            "OTEL_TRACES_EXPORTER cannot be \"zipkin\": set it to otlp or none",
		"TRACES_EXPORTER=otlp EXPORTER_OTLP_PROTOCOL=smoke": "http/protobuf or grpc",
		"EXPORTER_OTLP_ENDPOINT=collector:4318":             "OTEL_EXPORTER_OTLP_ENDPOINT is not a URL",
	} {
		t.Run(variables, func(t *testing.T) {
			setVariables(t, variables)
			if _, err := protocolOf("TRACES"); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		})
	}
}

// setVariables leaves only these OTEL_ variables set.
func setVariables(t *testing.T, assignments string) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for assignment := range strings.FieldsSeq(assignments) {
		name, value, _ := strings.Cut(assignment, "=")
		t.Setenv("OTEL_"+name, value)
	}
}
