package feed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

const patience = time.Minute

var name = NewName()

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// primary is a stock PostgreSQL that waits for the feed, and has a slot for it.
type primary struct {
	url    string
	admin  *pgx.Conn // Its commits do not wait.
	source Source
}

func startPrimary(t *testing.T, settings ...string) *primary {
	server := pgtest.Init(t, append(settings, "synchronous_standby_names="+name)...)
	server.Settings = append(server.Settings, "unix_socket_directories="+server.Home.Inside())
	rules := "local replication all trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
	must(t, os.WriteFile(server.Home.Path("data", "pg_hba.conf"), []byte(rules), 0o600))
	server.Start(t)
	p := &primary{url: server.URL}
	p.admin = p.connect(t, "&synchronous_commit=local")
	p.source = Source{
		Socket: server.Home.Short(fmt.Sprintf(".s.PGSQL.%d", p.admin.Config().Port)),
		Name:   name, Users: slices.Values([]string{"missing", pgtest.Superuser}),
		Start: p.lsn(t, fmt.Sprintf("(pg_create_physical_replication_slot('%s', true)).lsn", Slot)),
	}
	return p
}

func (p *primary) connect(t *testing.T, options string) *pgx.Conn {
	conn, err := pgx.Connect(t.Context(), p.url+options)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

func (p *primary) lsn(t *testing.T, expression string) schemas.LSN {
	var text string
	must(t, p.admin.QueryRow(t.Context(), "select ("+expression+")::text").Scan(&text))
	lsn, err := schemas.ParseLSN(text)
	must(t, err)
	return lsn
}

func (p *primary) awaitRow(t *testing.T, query string) {
	t.Helper()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		tag, err := p.admin.Exec(t.Context(), query)
		must(t, err)
		if tag.RowsAffected() > 0 {
			return
		}
	}
	t.Fatalf("never a row from: %s", query)
}

func TestStatusSentWhileCatchingUpIsSentAgain(t *testing.T) {
	p := startPrimary(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	var running sync.WaitGroup
	writer, committed := p.connect(t, ""), make(chan error, 1)
	defer running.Wait()
	defer cancel()
	running.Go(func() {
		_, err := writer.Exec(ctx, "create table early ()")
		committed <- err
	})
	p.awaitRow(t, "select from pg_stat_activity where wait_event = 'SyncRep'")
	commit := p.lsn(t, "pg_current_wal_flush_lsn()")
	_, err := p.admin.Exec(ctx, "create table backlog as select generate_series(1, 100000)")
	must(t, err)

	// The commit LSN rises once only, while the walsender is stuck in the backlog.
	f, gate := New(), make(chan struct{})
	p.source.Append = func(ctx context.Context, _ schemas.LSN, _ []byte) error {
		select {
		case <-gate:
		case <-ctx.Done():
		}
		return nil
	}
	running.Go(func() { _ = f.Run(ctx, p.source) })
	p.awaitRow(t, "select from pg_stat_replication where state = 'catchup' and flush_lsn is not null")
	f.Commit(commit)
	p.awaitRow(t, fmt.Sprintf("select from pg_stat_replication where state = 'catchup' and flush_lsn = '%s'", commit))
	select {
	case <-f.Synchronous():
		t.Fatal("the feed is called synchronous while it catches up")
	case err := <-committed:
		t.Fatalf("a status released a commit during the catch-up, so this test proves nothing: %v", err)
	default:
	}
	close(gate)
	must(t, <-committed)
	<-f.Synchronous()
}

func TestFeedGivesUpWhenAnotherClientHasTheOnlyWalsender(t *testing.T) {
	p := startPrimary(t, "max_wal_senders=1")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	usurper, err := pgconn.Connect(ctx, p.url+"&replication=database&application_name="+name)
	must(t, err)
	defer usurper.Close(ctx)
	err = New().Run(ctx, p.source)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != "53300" {
		t.Fatalf("got %v", err)
	}
}

func TestCommitNeitherBlocksNorAllocatesAndItsLastStatusArrives(t *testing.T) {
	t.Chdir(t.TempDir())
	address := &net.UnixAddr{Name: "socket", Net: "unix"}
	listener, err := net.ListenUnix("unix", address)
	must(t, err)
	defer listener.Close()
	conn, err := net.DialUnix("unix", nil, address)
	must(t, err)
	defer conn.Close()
	peer, err := listener.Accept()
	must(t, err)
	defer peer.Close()

	f := New()
	status, err := startStatusWriter(conn, &f.committed)
	must(t, err)
	defer status.stop()
	status.caughtUp.Store(true)
	f.status.Store(status)
	var last atomic.Uint64
	// Far more than the socket holds, with nobody reading.
	if allocations := testing.AllocsPerRun(50_000, func() { f.Commit(schemas.LSN(last.Add(1))) }); allocations > 0 {
		t.Errorf("a commit makes %v allocations", allocations)
	}

	must(t, peer.SetReadDeadline(time.Now().Add(patience)))
	for reported := uint64(0); reported != last.Load(); {
		var message [statusSize]byte
		_, err := io.ReadFull(peer, message[:])
		must(t, err)
		lsn := binary.BigEndian.Uint64(message[statusFlushed:])
		if message[statusTag] != 'r' || lsn < reported {
			t.Fatalf("after %d came %x", reported, message)
		}
		reported = lsn
	}
}
