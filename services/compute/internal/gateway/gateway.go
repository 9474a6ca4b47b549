// Package gateway serves the branches' stable URLs on one port. It reads which branch a
// connection names, has that branch's endpoint started if need be, and then only relays
// bytes. PostgreSQL itself authenticates the client, so the gateway knows no password.
package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const (
	maxClients       = 10000
	maxWakes         = 16 // At a time.
	handshakeTimeout = 30 * time.Second
	wakeTimeout      = 2 * time.Minute
	acceptPause      = 100 * time.Millisecond
)

// Config is what a Gateway needs.
type Config struct {
	Certificate tls.Certificate
	// Await returns the host:port of a timeline's PostgreSQL, once it admits clients.
	Await func(context.Context, schemas.TimelineRef) (string, error)
	// Wake starts a branch's endpoint, which opens its door.
	Wake func(context.Context, schemas.BranchKey) error
}

// Gateway relays clients to the endpoints behind its doors.
type Gateway struct {
	config Config
	doors  *Doors
	tls    *tls.Config

	clients, wakes chan struct{} // Semaphores.
	waking         singleflight.Group
	backends       sync.Map // From a session's cancel key to the address of its PostgreSQL.
}

// New returns a Gateway.
func New(doors *Doors, config Config) *Gateway {
	return &Gateway{
		config: config, doors: doors,
		tls:     &tls.Config{Certificates: []tls.Certificate{config.Certificate}, NextProtos: []string{alpn}, SessionTicketsDisabled: true},
		clients: make(chan struct{}, maxClients), wakes: make(chan struct{}, maxWakes),
	}
}

// Serve relays until ctx ends, which also ends every connection.
func (g *Gateway) Serve(ctx context.Context, listener net.Listener) {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // Such as too many open files.
			slog.WarnContext(ctx, "the gateway cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
			continue
		}
		select {
		case g.clients <- struct{}{}:
			sessions.Go(func() {
				defer func() { <-g.clients }()
				g.session(ctx, conn)
			})
		default:
			refuse(conn, schemas.Errorf(schemas.CodeUnavailable, "the gateway has %d connections, which is its limit: close some, or use a pool", maxClients))
			_ = conn.Close()
		}
	}
}

func (g *Gateway) session(ctx context.Context, raw net.Conn) {
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	_ = raw.SetDeadline(time.Now().Add(handshakeTimeout)) // On a closed connection, the read fails too.
	client, first, err := g.greet(raw)
	if err == nil {
		_ = raw.SetDeadline(time.Time{})
		if first.code() == cancelCode {
			g.cancel(ctx, first)
		} else {
			err = g.connect(ctx, client, first)
		}
	}
	if _, told := errors.AsType[*schemas.Error](err); told {
		refuse(client, err)
	}
	_ = client.Close() // For TLS, this tells the client that nothing was cut off.
}

func (g *Gateway) connect(ctx context.Context, client net.Conn, startup packet) error {
	key, err := startup.branch()
	if err != nil {
		return err
	}
	if err := requireTLS(client); err != nil {
		return err
	}
	server, leave, err := g.reach(ctx, key)
	if err != nil {
		return schemas.Errorf(schemas.CodeOf(err), "cannot connect to branch %s: %w", key.Branch, err)
	}
	defer leave()
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	return g.relay(client, server, startup)
}

// reach asks the controller only for an endpoint that does not run.
func (g *Gateway) reach(ctx context.Context, key schemas.BranchKey) (server net.Conn, leave func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, wakeTimeout)
	defer cancel()
	err = rest.Retry(ctx, func() (err error) {
		if server, leave, err = g.enter(ctx, key); err == nil {
			return nil
		}
		if err := g.wake(ctx, key); err != nil {
			return err
		}
		server, leave, err = g.enter(ctx, key)
		return err
	})
	return server, leave, err
}

func (g *Gateway) enter(ctx context.Context, key schemas.BranchKey) (server net.Conn, leave func(), err error) {
	ref, leave, open := g.doors.enter(key)
	if !open {
		return nil, nil, schemas.Errorf(schemas.CodeUnavailable, "its endpoint has just stopped: try again")
	}
	address, err := g.config.Await(ctx, ref)
	if err == nil {
		server, err = new(net.Dialer).DialContext(ctx, "tcp", address)
	}
	if err != nil {
		leave()
	}
	return server, leave, err
}

// wake makes one call for all the clients that wait for a branch.
func (g *Gateway) wake(ctx context.Context, key schemas.BranchKey) error {
	_, err, _ := g.waking.Do(key.String(), func() (any, error) {
		select {
		case g.wakes <- struct{}{}:
			defer func() { <-g.wakes }()
			return nil, g.config.Wake(ctx, key)
		case <-ctx.Done():
			return nil, schemas.Errorf(schemas.CodeUnavailable, "%d other branches are waking: try again", maxWakes)
		}
	})
	return err
}
