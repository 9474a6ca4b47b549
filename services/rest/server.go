package rest

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"

	"github.com/pgvarve/varve/schemas"
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	stopTimeout   = 2 * time.Second
)

// openPaths need no token. None of them tells anything of a tenant.
var openPaths = map[string]bool{"/healthz": true, "/readyz": true, "/metrics": true, "/openapi.json": true}

// KnownPath starts the route at which nodes keep asking whether the controller knows them. It is not traced.
const KnownPath = "/upcall/v1/known/"

// NodeConfig is what a pageserver, a safekeeper and a compute agent all need.
type NodeConfig struct {
	ID         schemas.NodeID
	Dir        string
	Listen     string // The host:port of the REST API.
	DataListen string // The host:port of the binary protocol, if the role has one.
	// Advertise and DataAdvertise are the HOST or HOST:PORT at which others reach those two, if that differs.
	Advertise, DataAdvertise string
	Controller               string // The controller's URL, or several with commas between.
	Token                    schemas.Secret
	Zone                     string // Its availability zone, if it has one.
}

// Server serves a role's routes behind the token, beside /metrics, /healthz and /readyz.
type Server struct {
	Mux   *http.ServeMux
	role  schemas.Role
	token schemas.Secret
	ready atomic.Pointer[func() error]
}

// NewServer returns a server that is ready until SetReady says otherwise.
func NewServer(role schemas.Role, token schemas.Secret) *Server {
	s := &Server{Mux: http.NewServeMux(), role: role, token: token}
	s.SetReady(func() error { return nil })
	s.Mux.Handle("GET /metrics", promhttp.Handler())
	s.Mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	s.Mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := (*s.ready.Load())(); err != nil {
			WriteError(w, schemas.Errorf(schemas.CodeUnavailable, "%w", err))
			return
		}
		_, _ = fmt.Fprintln(w, "ok")
	})
	return s
}

// SetReady gives the check behind /readyz.
func (s *Server) SetReady(check func() error) { s.ready.Store(&check) }

// ServeHTTP checks the token and routes the request.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !openPaths[r.URL.Path] && !s.authorized(r) {
		w.Header().Set("WWW-Authenticate", "Bearer")
		WriteError(w, schemas.Errorf(schemas.CodeUnauthorized,
			"the token is missing or wrong: send what `varve token` prints as \"Authorization: Bearer TOKEN\", or set VARVE_TOKEN"))
		return
	}
	if _, pattern := s.Mux.Handler(r); pattern == "" {
		w = &unrouted{ResponseWriter: w, request: r}
	}
	s.Mux.ServeHTTP(w, r)
}

func (s *Server) authorized(r *http.Request) bool {
	scheme, offered, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return s.token != "" && strings.EqualFold(scheme, "Bearer") &&
		subtle.ConstantTimeCompare([]byte(strings.TrimSpace(offered)), []byte(s.token)) == 1
}

// Serve answers on listener until ctx ends, which also ends the requests in flight.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler: otelhttp.NewHandler(s, string(s.role),
			otelhttp.WithFilter(func(r *http.Request) bool { return !openPaths[r.URL.Path] && !strings.HasPrefix(r.URL.Path, KnownPath) }),
			otelhttp.WithSpanNameFormatter(func(_ string, r *http.Request) string {
				_, pattern := s.Mux.Handler(r)
				return string(s.role) + " " + pattern
			})),
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		BaseContext:       func(net.Listener) context.Context { return ctx },
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close() // The listener is closed already.
	}
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Listen opens a TCP port, and explains a port that is in use.
func Listen(address string) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "cannot listen on %q: write it as HOST:PORT, such as 10.0.0.5:7480", address)
	}
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, schemas.Errorf(schemas.CodeConflict, "%s is in use: stop the program that holds it, or choose another port", address)
	}
	return listener, err
}

// unrouted turns the mux's own 404 and 405 into problem documents.
type unrouted struct {
	http.ResponseWriter
	request *http.Request
}

func (u *unrouted) WriteHeader(status int) {
	writeProblem(u.ResponseWriter, schemas.Problem{
		Title:  http.StatusText(status),
		Status: status,
		// Not CodeNotFound, which a caller would take for a missing tenant or timeline.
		Code:   schemas.CodeInvalid,
		Detail: fmt.Sprintf("there is no route %s %s: the controller's /openapi.json lists them", u.request.Method, u.request.URL.Path),
	})
}

func (u *unrouted) Write(text []byte) (int, error) { return len(text), nil }
