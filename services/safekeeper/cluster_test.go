package safekeeper

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

const token schemas.Secret = "test"

var (
	ref  = schemas.TimelineRef{Tenant: schemas.TenantID{1}, Timeline: schemas.TimelineID{2}}
	conf = schemas.Configuration{Generation: 2, Members: []schemas.NodeID{1, 2, 3}}
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func requireCode(t *testing.T, err error, want schemas.Code) {
	t.Helper()
	if schemas.CodeOf(err) != want {
		t.Fatalf("got %v (%s), want %s", err, schemas.CodeOf(err), want)
	}
}

// port stays bound while its server is down, so that no other program can take it.
// It then hangs up on whoever calls.
type port struct {
	net.Listener
	mu       sync.Mutex
	serving  *lease
	paused   sync.RWMutex // While it is locked, the server reads nothing.
	accepted atomic.Int64
	lingers  bool
}

// lease is one server's use of a port.
type lease struct {
	net.Listener
	conns  chan net.Conn
	closed context.Context
	close  context.CancelFunc
}

type pausable struct {
	net.Conn
	port *port
}

func newPort(t testing.TB, lingers bool) *port {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	p := &port{Listener: listener, lingers: lingers}
	p.lease().close()
	go p.dispatch()
	return p
}

func (p *port) dispatch() {
	for conn, err := p.Accept(); err == nil; conn, err = p.Accept() {
		p.mu.Lock()
		l := p.serving
		p.accepted.Add(1)
		p.mu.Unlock()
		select {
		case l.conns <- pausable{conn, p}:
		case <-l.closed.Done():
			_ = conn.Close()
		}
	}
}

func (p *port) lease() *lease {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.serving = &lease{Listener: p.Listener, conns: make(chan net.Conn)}
	p.serving.closed, p.serving.close = context.WithCancel(context.Background())
	return p.serving
}

func (l *lease) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
}

func (l *lease) Close() error {
	l.close()
	return nil
}

func (c pausable) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.port.paused.RLock()
	defer c.port.paused.RUnlock()
	return n, err
}

// Close waits for a REST client to hang up too. Otherwise its next call, after a restart,
// could go out on this connection.
func (c pausable) Close() error {
	if tcp := c.Conn.(*net.TCPConn); c.port.lingers && errors.Join(tcp.CloseWrite(), tcp.SetReadDeadline(time.Now().Add(time.Second))) == nil {
		_, _ = io.Copy(io.Discard, tcp)
	}
	return c.Conn.Close()
}

// member is a real safekeeper on loopback.
type member struct {
	*client.Client
	node      schemas.Node
	dir       string
	api, data *port
	stop      func() error
	config    Config // But for the id, the folder and the token.
}

func (m *member) start() {
	ctx, cancel := context.WithCancel(context.Background())
	config := m.config
	config.ID, config.Dir, config.Token = m.node.ID, m.dir, token
	api, data, ended := m.api.lease(), m.data.lease(), make(chan error, 1)
	go func() { ended <- serve(ctx, config, api, data) }()
	m.stop = sync.OnceValue(func() error {
		cancel()
		return <-ended
	})
}

// cluster is three members that hold one timeline.
type cluster struct {
	t       testing.TB
	ctx     context.Context
	members []*member
	route   schemas.SafekeeperRoute
	config  Config
}

func newCluster(t testing.TB) *cluster { return newClusterWith(t, Config{}) }

func newClusterWith(t testing.TB, config Config) *cluster {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	c := &cluster{t: t, ctx: ctx, config: config}
	for _, id := range conf.Members {
		m := c.spare(id)
		must(t, m.CreateTimeline(ctx, ref, waltest.Origin, conf))
		c.members, c.route.Nodes = append(c.members, m), append(c.route.Nodes, m.node)
	}
	return c
}

// spare starts a safekeeper that holds nothing.
func (c *cluster) spare(id schemas.NodeID) *member {
	m := &member{dir: c.t.TempDir(), api: newPort(c.t, true), data: newPort(c.t, false), config: c.config}
	m.node = schemas.Node{ID: id, API: "http://" + m.api.Addr().String(), Data: m.data.Addr().String()}
	m.Client = client.New(m.node, token)
	m.start()
	c.t.Cleanup(func() { _ = m.stop() })
	return m
}

func (c *cluster) elect(route schemas.SafekeeperRoute, onCommit func(schemas.LSN)) *client.Proposer {
	c.t.Helper()
	p, err := client.Elect(c.ctx, client.ProposerConfig{Timeline: ref, Route: route, Token: token, OnCommit: onCommit})
	must(c.t, err)
	c.t.Cleanup(p.Close)
	return p
}

func (c *cluster) eventually(what string, holds func() bool) {
	c.t.Helper()
	for !holds() {
		if sleep(c.ctx, time.Millisecond); c.ctx.Err() != nil {
			c.t.Fatalf("it never happened that %s", what)
		}
	}
}

// send appends WAL in pieces that cut through records.
func (c *cluster) send(p *client.Proposer, at schemas.LSN, wal []byte) {
	c.t.Helper()
	for piece := range slices.Chunk(wal, 100_000) {
		must(c.t, p.Append(c.ctx, at, piece))
		at += schemas.LSN(len(piece))
	}
}

func (c *cluster) commit(p *client.Proposer, log *waltest.Log, size int) {
	c.t.Helper()
	at, record := log.Add(size, byte(size))
	c.send(p, at, record)
	c.eventually("the record is committed", func() bool { return p.Committed() == log.End() })
}

func (c *cluster) awaitStatus(m *member, holds func(client.Status) bool) {
	c.t.Helper()
	c.eventually("a member catches up", func() bool {
		status, err := m.Status(c.ctx, ref)
		return err == nil && holds(status)
	})
}

// leaveFirstAlone stops the other members, once the first no longer needs them to catch up.
func (c *cluster) leaveFirstAlone(log *waltest.Log) {
	c.t.Helper()
	c.awaitStatus(c.members[0], func(s client.Status) bool { return s.CommitLSN == log.End() })
	must(c.t, errors.Join(c.members[1].stop(), c.members[2].stop()))
}

// requireServes follows nodes, and compares all that they serve with log.
func (c *cluster) requireServes(log *waltest.Log, nodes ...schemas.Node) {
	c.t.Helper()
	c.requireFollowed(log, nodes, func() {})
}

func (c *cluster) requireFollowed(log *waltest.Log, nodes []schemas.Node, afterEach func()) {
	c.t.Helper()
	c.requireDelivers(log, client.FollowConfig{Route: schemas.SafekeeperRoute{Nodes: nodes}, From: waltest.Origin.Start}, afterEach)
}

func (c *cluster) requireDelivers(log *waltest.Log, config client.FollowConfig, afterEach func()) {
	c.t.Helper()
	var got []byte
	enough := errors.New("enough")
	config.Timeline, config.Token = ref, token
	skipped := int(config.From - waltest.Origin.Start)
	err := client.Follow(c.ctx, config, func(at schemas.LSN, wal []byte) error {
		if at != config.From+schemas.LSN(len(got)) {
			return errors.New("there is a gap")
		}
		got = append(got, wal...)
		if afterEach(); skipped+len(got) >= len(log.Bytes) {
			return enough
		}
		return nil
	})
	if !errors.Is(err, enough) || !bytes.Equal(got, log.Bytes[skipped:]) {
		c.t.Fatalf("followed %d of %d bytes, or other ones: %v", len(got), len(log.Bytes), err)
	}
}
