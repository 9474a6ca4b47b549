package rest

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// replica counts the calls, other than health checks, that reach it.
type replica struct {
	*httptest.Server
	calls atomic.Int32
}

func newReplica(t *testing.T, health, call http.HandlerFunc) *replica {
	r := &replica{}
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if openPaths[request.URL.Path] {
			health(w, request)
			return
		}
		r.calls.Add(1)
		call(w, request)
	}))
	t.Cleanup(r.Close)
	return r
}

func echoes(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) }
func drops(http.ResponseWriter, *http.Request)      { panic(http.ErrAbortHandler) }
func excuses(w http.ResponseWriter, _ *http.Request) {
	WriteError(w, schemas.Errorf(schemas.CodeUnavailable, "no catalog"))
}

func hangs(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

func clientOf(servers ...*replica) *Client {
	var urls []string
	for _, server := range servers {
		urls = append(urls, server.URL)
	}
	return NewReplicaClient(strings.Join(urls, ", "), "token", func(method, _ string) bool { return method == http.MethodPut })
}

func requireEcho(t *testing.T, c *Client, method string) {
	t.Helper()
	if got, err := Call[string](t.Context(), c, method, "/call", "body"); err != nil || got != "body" {
		t.Fatalf("got %q, %v", got, err)
	}
}

func impatient(t *testing.T) {
	pause, timeout := watchPause, answerTimeout
	watchPause, answerTimeout = time.Millisecond, time.Second
	t.Cleanup(func() { watchPause, answerTimeout = pause, timeout })
}

func TestCallsPassOverAReplicaThatFails(t *testing.T) {
	impatient(t)
	for name, failure := range map[string]http.HandlerFunc{"drops": drops, "lacks its catalog": excuses, "hangs": hangs, "is down": nil} {
		for _, method := range []string{http.MethodPut, http.MethodPost} {
			t.Run(name+" "+method, func(t *testing.T) {
				bad, good := newReplica(t, failure, failure), newReplica(t, echoes, echoes)
				if failure == nil {
					bad.Close()
				}
				c := clientOf(bad, good)
				requireEcho(t, c, method)
				requireEcho(t, c, method)
				if calls := bad.calls.Load(); calls > 1 || method == http.MethodPost && calls > 0 {
					t.Errorf("the failed replica got %d calls", calls)
				}
			})
		}
	}
}

func TestACallThatMayHaveArrivedIsNotMadeTwice(t *testing.T) {
	a, b := newReplica(t, echoes, drops), newReplica(t, echoes, drops)
	_, err := Call[None](t.Context(), clientOf(a, b), http.MethodPost, "/call", "body")
	if calls := a.calls.Load() + b.calls.Load(); calls != 1 || !schemas.Retryable(err) {
		t.Fatalf("%d calls, and %v", calls, err)
	}
}

func TestASlowCallToAHealthyReplicaIsWaitedFor(t *testing.T) {
	impatient(t)
	answerTimeout = time.Minute
	checks := make(chan struct{})
	slow := newReplica(t, func(_ http.ResponseWriter, r *http.Request) {
		select {
		case checks <- struct{}{}:
		case <-r.Context().Done():
		}
	}, func(w http.ResponseWriter, r *http.Request) {
		for range 3 {
			<-checks
		}
		echoes(w, r)
	})
	requireEcho(t, clientOf(slow, newReplica(t, drops, drops)), http.MethodPut)
}

func TestEveryReplicaThatIsDownIsNamed(t *testing.T) {
	a, b := newReplica(t, drops, drops), newReplica(t, drops, drops)
	_, err := Call[None](context.Background(), clientOf(a, b), http.MethodPut, "/call", nil)
	if schemas.CodeOf(err) != schemas.CodeUnavailable || !strings.Contains(err.Error(), a.URL) || !strings.Contains(err.Error(), b.URL) {
		t.Fatal(err)
	}
}

func TestANodeAnnouncesWhatItIsToldToAdvertise(t *testing.T) {
	api, data := &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2), Port: 1}, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2), Port: 2}
	for given, want := range map[[2]string]string{
		{}:                       "http://127.0.0.2:1 127.0.0.2:2",
		{"a.test"}:               "http://a.test:1 a.test:2",
		{"a.test:8"}:             "http://a.test:8 a.test:2",
		{"::1", "[::1]:9"}:       "http://[::1]:1 [::1]:9",
		{"", "b.test"}:           "http://127.0.0.2:1 b.test:2",
		{"a.test:8", "b.test:9"}: "http://a.test:8 b.test:9",
	} {
		config := NodeConfig{Advertise: given[0], DataAdvertise: given[1]}
		if self, err := config.Self(api, data), config.CheckAddresses(); err != nil || self.API+" "+self.Data != want {
			t.Errorf("%q: got %+v and %v, want %s", given, self, err, want)
		}
	}
}
