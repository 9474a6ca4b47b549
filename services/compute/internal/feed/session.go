package feed

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgvarve/varve/schemas"
)

// A walsender's data message:
//
//	| 'w' | start LSN 8 | server's end of WAL 8 | time 8 | WAL |
//
// Its other message, the keepalive, needs no answer: there is no timeout, and every
// change is reported at once. A server that is shutting down asks again after each
// answer, so answering would spin for as long as the quorum is away.
const (
	dataTag    = 'w'
	dataStart  = 1
	dataHeader = 25
)

const (
	// announcer is the function in PostgreSQL that logs "is now a synchronous standby".
	// Unlike that text, its name is never translated.
	announcer = "SyncRepReleaseWaiters"

	// The SQLSTATEs of a role that is missing or locked, and of one that may not replicate.
	cannotLogIn, notPermitted = "28000", "42501"

	hangUpTimeout = 5 * time.Second
)

// interruption is a failure that a new connection may cure.
type interruption struct{ error }

// session is one connection to one walsender.
type session struct {
	feed        *Feed
	source      Source
	next        schemas.LSN // Append has had all before it.
	synchronous bool

	conn   *net.UnixConn
	server *pgproto3.Frontend
}

// runAsAnyUser reports the first role's refusal if all are refused.
func (s *session) runAsAnyUser(ctx context.Context) (first error) {
	for user := range s.source.Users {
		err := s.run(ctx, user)
		if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != cannotLogIn && refusal.Code != notPermitted {
			return err
		}
		first = cmp.Or(first, err)
	}
	return first
}

func (s *session) run(ctx context.Context, user string) error {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: s.source.Socket, Net: "unix"})
	if err != nil {
		return interruption{err}
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	s.conn, s.server = conn, pgproto3.NewFrontend(conn, conn)
	defer s.hangUp()

	if err := exchange[*pgproto3.ReadyForQuery](s, s.greeting(user)); err != nil {
		return err
	}
	start := &pgproto3.Query{String: fmt.Sprintf("START_REPLICATION SLOT %s PHYSICAL %s", Slot, s.next)}
	if err := exchange[*pgproto3.CopyBothResponse](s, start); err != nil {
		return err
	}
	return s.stream(ctx)
}

func (s *session) greeting(user string) *pgproto3.StartupMessage {
	return &pgproto3.StartupMessage{
		ProtocolVersion: pgproto3.ProtocolVersion30,
		Parameters: map[string]string{
			"user":             user,
			"replication":      "true",
			"application_name": s.source.Name,
			// The quorum may be away for any length of time, and the feed with it.
			"wal_sender_timeout": "0",
			// Brings the announcement that the feed is synchronous.
			"client_min_messages": "log",
		},
	}
}

// exchange sends a message and reads up to the first Reply.
func exchange[Reply pgproto3.BackendMessage](s *session, request pgproto3.FrontendMessage) error {
	s.server.Send(request)
	if err := s.server.Flush(); err != nil {
		return interruption{err}
	}
	for {
		message, err := s.receive()
		if err != nil {
			return err
		}
		if _, ok := message.(Reply); ok {
			return nil
		}
	}
}

func (s *session) stream(ctx context.Context) error {
	status, err := startStatusWriter(s.conn, &s.feed.committed)
	if err != nil {
		return err
	}
	defer status.stop()
	s.feed.status.Store(status)
	defer s.feed.status.Store(nil)

	for {
		message, err := s.receive()
		if err != nil {
			return err
		}
		switch message := message.(type) {
		case *pgproto3.CopyData:
			if err := s.take(ctx, message.Data); err != nil {
				return err
			}
		case *pgproto3.NoticeResponse:
			if message.Routine == announcer {
				s.synchronous = true
				status.caughtUp.Store(true)
				s.feed.announce.Do(func() { close(s.feed.synchronous) })
			}
		case *pgproto3.CommandComplete:
			return nil
		}
	}
}

func (s *session) take(ctx context.Context, data []byte) error {
	if len(data) <= dataHeader || data[0] != dataTag {
		return nil
	}
	at, wal := schemas.LSN(binary.BigEndian.Uint64(data[dataStart:])), data[dataHeader:]
	if at != s.next {
		return schemas.Errorf(schemas.CodeInternal, "PostgreSQL sent WAL at %s where %s was due", at, s.next)
	}
	s.feed.latency.start(at + schemas.LSN(len(wal)))
	if err := s.source.Append(ctx, at, wal); err != nil {
		return err
	}
	s.next += schemas.LSN(len(wal))
	return nil
}

func (s *session) receive() (pgproto3.BackendMessage, error) {
	message, err := s.server.Receive()
	if err != nil {
		return nil, interruption{err}
	}
	refusal, ok := message.(*pgproto3.ErrorResponse)
	if !ok {
		return message, nil
	}
	cause := pgconn.ErrorResponseToPgError(refusal)
	// Class 57 is a server that starts or stops, or a cancelled or terminated walsender.
	// Nothing else is waited out. Above all, if other clients have taken the feed's
	// slot or every walsender, a fresh start is the way to get them back.
	if strings.HasPrefix(cause.Code, "57") {
		return nil, interruption{cause}
	}
	return nil, schemas.Errorf(schemas.CodeInternal, "PostgreSQL refuses to stream its WAL: %w", cause)
}

// hangUp waits for the walsender to exit, so that its place and the slot are free for
// the next session. PostgreSQL leaves the socket open until then.
func (s *session) hangUp() {
	if s.conn.CloseWrite() == nil && s.conn.SetReadDeadline(time.Now().Add(hangUpTimeout)) == nil {
		_, _ = io.Copy(io.Discard, s.conn) // However it ends, there is no more to wait for.
	}
}
