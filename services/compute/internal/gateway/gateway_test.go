package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/rest"
)

type scene struct {
	*Gateway
	ref     schemas.TimelineRef
	direct  *url.URL
	address string
	dir     string
	woken   atomic.Int32
}

const branch = "feature/é&=%"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newScene(t *testing.T, server *pgtest.Server) *scene {
	s := &scene{ref: schemas.TimelineRef{Tenant: schemas.NewTenantID(), Timeline: schemas.NewTimelineID()}, dir: t.TempDir()}
	var err error
	s.direct, err = url.Parse(server.URL)
	must(t, err)
	certificate, err := OwnCertificate(s.dir, "127.0.0.1")
	must(t, err)
	s.Gateway = New(new(Doors), Config{
		Certificate: certificate,
		Await:       func(context.Context, schemas.TimelineRef) (string, error) { return s.direct.Host, nil },
		Wake: func(_ context.Context, key schemas.BranchKey) error {
			if key.Branch != branch {
				return schemas.Errorf(schemas.CodeNotFound, "it does not exist")
			}
			s.woken.Add(1)
			s.doors.Open(s.ref, branch)
			return nil
		},
	})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	s.address = listener.Addr().String()
	var serving sync.WaitGroup
	serving.Go(func() { s.Serve(t.Context(), listener) })
	t.Cleanup(serving.Wait)
	return s
}

func (s *scene) url(name, more string) string {
	u := *s.direct
	u.Host, u.RawQuery = s.address, "options="+url.QueryEscape(schemas.BranchOption+s.ref.Tenant.String()+"/"+name)+"&"+more
	return u.String()
}

func (s *scene) connect(t *testing.T, more string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), s.url(branch, more))
	must(t, err)
	t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	must(t, rest.Retry(ctx, func() error {
		if holds() {
			return nil
		}
		return errors.New("not yet: " + what)
	}))
}

func TestGateway(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	for name, test := range map[string]func(*testing.T, *scene){
		"queries, COPY and cancel work in each kind of connection":       eachKindOfConnection,
		"a refusal says what to do":                                      refusals,
		"what was sent before TLS is not taken as part of it":            stuffedPlaintext,
		"a branch is idle only without clients, and then wakes again":    idleness,
		"a client that goes round the gateway is seen until it has left": directClients,
	} {
		t.Run(name, func(t *testing.T) { test(t, newScene(t, server)) })
	}
}

func eachKindOfConnection(t *testing.T, s *scene) {
	ctx := t.Context()
	silent, err := net.Dial("tcp", s.address) // It holds up nobody.
	must(t, err)
	defer silent.Close()
	observer := s.connect(t, "")
	verified := "sslmode=verify-full&sslrootcert=" + url.QueryEscape(s.dir+"/"+certificateFile)
	for _, mode := range []string{"sslmode=disable", verified, verified + "&sslnegotiation=direct"} {
		conn := s.connect(t, mode)
		if _, encrypted := conn.PgConn().Conn().(*tls.Conn); encrypted != (mode != "sslmode=disable") {
			t.Fatalf("%s: encrypted is %v", mode, encrypted)
		}
		rows := strings.Repeat(strings.Repeat("x", 999)+"\n", 2000)
		var back strings.Builder
		_, err := conn.Exec(ctx, "CREATE TEMP TABLE lines (line text)")
		must(t, err)
		_, err = conn.PgConn().CopyFrom(ctx, strings.NewReader(rows), "COPY lines FROM STDIN")
		must(t, err)
		if _, err = conn.PgConn().CopyTo(ctx, &back, "COPY lines TO STDOUT"); err != nil || back.String() != rows {
			t.Fatalf("%s: COPY gave %d bytes back: %v", mode, back.Len(), err)
		}

		ended := make(chan error)
		go func() { _, err := conn.Exec(ctx, "SELECT pg_sleep(90)"); ended <- err }()
		await(t, "the query runs", func() (sleeps bool) {
			must(t, observer.QueryRow(ctx, "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'").Scan(&sleeps))
			return sleeps
		})
		must(t, conn.PgConn().CancelRequest(ctx))
		if failure, _ := errors.AsType[*pgconn.PgError](<-ended); failure == nil || failure.Code != "57014" {
			t.Fatalf("%s: the query ended with %v", mode, failure)
		}
	}
	if s.woken.Load() != 1 {
		t.Fatalf("the controller was asked %d times", s.woken.Load())
	}
}

func refusals(t *testing.T, s *scene) {
	for words, address := range map[string]string{
		"names no branch":                strings.Replace(s.url(branch, ""), "options=", "application_name=", 1),
		"does not name a branch":         s.url("../x", ""),
		"branch gone: it does not exist": s.url("gone", ""),
		"password authentication failed": strings.Replace(s.url(branch, ""), "@", "wrong@", 1),
	} {
		if _, err := pgx.Connect(t.Context(), address); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	for _, request := range []string{"GET ", "\x00\x00\x00\x07", "\x00\x00\x00\x08\x00\x02\x00\x00"} {
		conn, err := net.Dial("tcp", s.address)
		must(t, err)
		fmt.Fprint(conn, request)
		if reply, _ := io.ReadAll(conn); !strings.Contains(string(reply), "version 3") {
			t.Errorf("%q was answered with %q", request, reply)
		}
		conn.Close()
	}
	afar, other := net.Pipe()
	defer other.Close()
	if requireTLS(afar) == nil || requireTLS(tls.Server(afar, s.tls)) != nil {
		t.Error("a client that is not on loopback must use TLS, and may")
	}
}

func stuffedPlaintext(t *testing.T, s *scene) {
	conn, err := net.Dial("tcp", s.address)
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "\x00\x00\x00\x08\x04\xd2\x16\x2f", "\x00\x00\x00\x09\x00\x03\x00\x00\x00")
	trusted := x509.NewCertPool()
	trusted.AddCert(s.config.Certificate.Leaf)
	_, _ = conn.Read(make([]byte, 1))
	if tls.Client(conn, &tls.Config{RootCAs: trusted, ServerName: "127.0.0.1"}).Handshake() == nil {
		t.Fatal("the handshake succeeded")
	}
}

func idleness(t *testing.T, s *scene) {
	conn := s.connect(t, "")
	if s.doors.ShutIfIdle(s.ref, time.Nanosecond) {
		t.Fatal("the door was shut on a client")
	}
	must(t, conn.Close(t.Context()))
	await(t, "it is idle", func() bool { return s.doors.Idle(s.ref) > 0 })
	if s.doors.ShutIfIdle(s.ref, time.Hour) || !s.doors.ShutIfIdle(s.ref, time.Nanosecond) {
		t.Fatal("the period does not decide")
	}
	if s.connect(t, ""); s.woken.Load() != 2 {
		t.Fatalf("it was woken %d times", s.woken.Load())
	}
}

func directClients(t *testing.T, s *scene) {
	port, _ := strconv.Atoi(s.direct.Port())
	used := func() bool { used, err := HasClients(port); must(t, err); return used }
	conn, err := pgx.Connect(t.Context(), s.direct.String())
	must(t, err)
	if !used() {
		t.Fatal("the client is not seen")
	}
	must(t, conn.Close(t.Context()))
	await(t, "it has left", func() bool { return !used() })
}

func TestAResetLeadsTheNameToTheNewTimeline(t *testing.T) {
	var doors Doors
	tenant := schemas.NewTenantID()
	old, next := schemas.TimelineRef{Tenant: tenant, Timeline: schemas.NewTimelineID()}, schemas.TimelineRef{Tenant: tenant, Timeline: schemas.NewTimelineID()}
	doors.Open(old, "main")
	doors.Open(next, "main")
	doors.Open(old, "main-old-1")
	doors.Shut(old)
	if ref, _, _ := doors.enter(schemas.BranchKey{Tenant: tenant, Branch: "main"}); ref != next {
		t.Fatalf("main leads to %v", ref)
	}
	if _, _, open := doors.enter(schemas.BranchKey{Tenant: tenant, Branch: "main-old-1"}); open {
		t.Fatal("the old head is open")
	}
}

func TestTheCertificateOutlastsARestartButNotAMove(t *testing.T) {
	dir := t.TempDir()
	load := func(host string) *x509.Certificate {
		certificate, err := OwnCertificate(dir, host)
		must(t, err)
		must(t, certificate.Leaf.VerifyHostname(host))
		return certificate.Leaf
	}
	if first := load("127.0.0.1"); !first.Equal(load("127.0.0.1")) || first.Equal(load("localhost")) {
		t.Fatal("it was made anew for the same host, or kept for another")
	}
}
