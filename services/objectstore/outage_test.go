package objectstore_test

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/objectstore/s3test"
)

// throttler stands before the test's S3 server, and answers SlowDown while it is on.
type throttler struct {
	on      atomic.Bool
	refused atomic.Int32
}

func startThrottler(t *testing.T) *throttler {
	target, err := url.Parse(s3test.Start(t))
	must(t, err)
	th, proxy := &throttler{}, httputil.NewSingleHostReverseProxy(target)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !th.on.Load() {
			proxy.ServeHTTP(w, r)
			return
		}
		th.refused.Add(1)
		http.Error(w, `<Error><Code>SlowDown</Code></Error>`, http.StatusServiceUnavailable)
	}))
	t.Cleanup(server.Close)
	t.Setenv("AWS_ENDPOINT_URL", server.URL)
	return th
}

var reader = metric.NewManualReader()

func init() { otel.SetMeterProvider(metric.NewMeterProvider(metric.WithReader(reader))) }

// measured sums an instrument's points that have the outcome, which is empty if they have none.
func measured(t *testing.T, name, outcome string) (sum int64) {
	var all metricdata.ResourceMetrics
	must(t, reader.Collect(t.Context(), &all))
	for _, scope := range all.ScopeMetrics {
		for _, m := range scope.Metrics {
			if points, ok := m.Data.(metricdata.Sum[int64]); ok && m.Name == name {
				for _, point := range points.DataPoints {
					if got, _ := point.Attributes.Value(attribute.Key("outcome")); got.AsString() == outcome {
						sum += point.Value
					}
				}
			}
		}
	}
	return sum
}

func TestThrottlingShowsInHealthAndMetricsUntilItEnds(t *testing.T) {
	th := startThrottler(t)
	store, err := objectstore.Open(t.Context(), "s3://"+s3test.Bucket)
	must(t, err)
	failing, throttled := measured(t, "varve.objectstore.failing", ""), measured(t, "varve.objectstore.requests", "throttled")
	th.on.Store(true)
	err = store.Put(t.Context(), "secret/key", strings.NewReader("x"))
	if th.on.Store(false); schemas.CodeOf(err) != schemas.CodeUnavailable || th.refused.Load() != 1 {
		t.Fatalf("a PUT was sent %d times, and gave %v", th.refused.Load(), err)
	}
	if err := objectstore.Health(store); err == nil || strings.Contains(err.Error(), "secret") {
		t.Fatalf("its health is %v", err)
	}
	if measured(t, "varve.objectstore.failing", "") != failing+1 || measured(t, "varve.objectstore.requests", "throttled") != throttled+1 {
		t.Fatal("the metrics do not show it")
	}
	put(t, store, "secret/again")
	if must(t, objectstore.Health(store)); measured(t, "varve.objectstore.failing", "") != failing {
		t.Fatal("the metrics still show it")
	}
}

// The search for credentials can take longer than a server waits for a store that hangs.
func TestMissingCredentialsAreNamedHoweverSlowTheSearch(t *testing.T) {
	s3test.Start(t)
	settings := filepath.Join(t.TempDir(), "config")
	must(t, os.WriteFile(settings, []byte("[default]\ncredential_process = sleep 0.2; false\n"), 0o600))
	t.Setenv("AWS_CONFIG_FILE", settings)
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	objectstore.SetStartTimeout(t, time.Millisecond)
	_, err := objectstore.OpenEvenIfDown(t.Context(), "s3://"+s3test.Bucket)
	if schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), "no credentials") {
		t.Fatalf("got %v", err)
	}
}

func TestServerStartsWithTheStoreDownButNotWithWrongSettings(t *testing.T) {
	th := startThrottler(t)
	t.Setenv("AWS_MAX_ATTEMPTS", "1")
	if _, err := objectstore.OpenEvenIfDown(t.Context(), "s3://missing"); schemas.CodeOf(err) != schemas.CodeInvalid {
		t.Fatalf("a missing bucket gave %v", err)
	}
	th.on.Store(true)
	if _, err := objectstore.Open(t.Context(), "s3://"+s3test.Bucket); !schemas.Retryable(err) {
		t.Fatalf("Open gave %v", err)
	}
	store, err := objectstore.OpenEvenIfDown(t.Context(), "s3://"+s3test.Bucket)
	if must(t, err); objectstore.Health(store) == nil {
		t.Fatal("a store that is down is healthy")
	}
	th.on.Store(false)
	for deadline := time.Now().Add(time.Minute); objectstore.Health(store) != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("an unused store never got healthy")
		}
	}
}
