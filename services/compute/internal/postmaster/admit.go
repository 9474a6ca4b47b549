package postmaster

import (
	"context"
	"fmt"
	"net"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const admitTimeout = 30 * time.Second

// Admit lets clients in, and returns once a new connection is asked for its password.
// The feed must be the synchronous standby by now: older minor versions let a commit
// skip its wait if it comes right after the start.
func (p *Process) Admit(ctx context.Context, user string) error {
	if err := os.Rename(p.home.Path(openRulesFile), p.home.Path(rulesFile)); err != nil {
		return err
	}
	p.signal(syscall.SIGHUP)
	ctx, cancel := context.WithTimeout(ctx, admitTimeout)
	defer cancel()
	if err := rest.Retry(ctx, func() error { return p.knock(ctx, user) }); err != nil {
		return fmt.Errorf("PostgreSQL does not admit clients: %w", err)
	}
	return nil
}

// knock stops short of logging in, because the user may have changed the password.
func (p *Process) knock(ctx context.Context, user string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(Host, strconv.Itoa(p.Port)))
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	server := pgproto3.NewFrontend(conn, conn)
	server.Send(&pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersion30, Parameters: map[string]string{"user": user}})
	if err := server.Flush(); err != nil {
		return err
	}
	reply, err := server.Receive()
	if refusal, ok := reply.(*pgproto3.ErrorResponse); ok {
		return schemas.Errorf(schemas.CodeUnavailable, "%s", refusal.Message)
	}
	return err
}
