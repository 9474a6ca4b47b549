package telemetry

import (
	"cmp"
	"context"
	"net/url"
	"os"
	"strings"

	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/trace"

	"github.com/pgvarve/varve/schemas"
)

// protocol is how a signal is exported.
type protocol string

const (
	notExported protocol = ""
	overHTTP    protocol = "http/protobuf"
	overGRPC    protocol = "grpc"
)

// protocolOf reads the standard variables of TRACES or METRICS. The exporters read the rest.
// Unlike the standard's default, nothing is exported unless a variable asks for it.
func protocolOf(signal string) (protocol, error) {
	choice := "OTEL_" + signal + "_EXPORTER"
	endpointName, endpoint := setting(signal, "ENDPOINT")
	asked := endpoint != ""
	if value := strings.ToLower(os.Getenv(choice)); value != "" {
		asked = false
		for exporter := range strings.SplitSeq(value, ",") {
			switch exporter = strings.TrimSpace(exporter); {
			case exporter == "otlp":
				asked = true
			case exporter != "none" && (exporter != "prometheus" || signal != "METRICS"): // /metrics is always served.
				return notExported, schemas.Errorf(schemas.CodeInvalid, "%s cannot be %q: set it to otlp or none", choice, value)
			}
		}
	}
	if !asked || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return notExported, nil
	}
	// An exporter would pass over a bad URL, and send to its default. It may hold a password, so it is not quoted.
	if u, err := url.Parse(endpoint); endpoint != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "") {
		return notExported, schemas.Errorf(schemas.CodeInvalid, "%s is not a URL: write it as http://HOST:PORT or https://HOST:PORT", endpointName)
	}
	name, value := setting(signal, "PROTOCOL")
	if p := cmp.Or(protocol(strings.ToLower(value)), overHTTP); p == overHTTP || p == overGRPC {
		return p, nil
	}
	return notExported, schemas.Errorf(schemas.CodeInvalid, "%s cannot be %q: set it to %s or %s", name, value, overHTTP, overGRPC)
}

// setting returns a signal's own variable or, if that is empty, the one for all signals.
func setting(signal, suffix string) (name, value string) {
	if name = "OTEL_EXPORTER_OTLP_" + signal + "_" + suffix; os.Getenv(name) == "" {
		name = "OTEL_EXPORTER_OTLP_" + suffix
	}
	return name, strings.TrimSpace(os.Getenv(name))
}

// spanExporter returns nil if traces stay in the process.
func spanExporter(ctx context.Context) (trace.SpanExporter, error) {
	switch p, err := protocolOf("TRACES"); p {
	case overHTTP:
		return otlptracehttp.New(ctx)
	case overGRPC:
		return otlptracegrpc.New(ctx)
	default:
		return nil, err
	}
}

// metricExporter returns nil if metrics are only scraped.
func metricExporter(ctx context.Context) (metric.Exporter, error) {
	switch p, err := protocolOf("METRICS"); p {
	case overHTTP:
		return otlpmetrichttp.New(ctx)
	case overGRPC:
		return otlpmetricgrpc.New(ctx)
	default:
		return nil, err
	}
}
