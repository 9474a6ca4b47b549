package postmaster

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgvarve/varve/services/postgres/carried"
)

const binaryFormat = 1

// agentSession overrides whatever a role, a database or ALTER SYSTEM has set that could
// refuse the message, skip its wait for the quorum, or log it.
var agentSession = map[string]string{
	"application_name":                  "varve",
	"role":                              "none",
	"search_path":                       "pg_catalog",
	"session_preload_libraries":         "",
	"local_preload_libraries":           "",
	"default_transaction_read_only":     "off",
	"statement_timeout":                 "0",
	"idle_session_timeout":              "0",
	"synchronous_commit":                "on",
	"log_parameter_max_length":          "0",
	"log_parameter_max_length_on_error": "0",
}

// Emit writes a message of package carried to the log, and returns once it is committed.
func (p *Process) Emit(ctx context.Context, superuser string, message []byte) error {
	conn, err := p.logIn(ctx, superuser)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	const query = "SELECT pg_logical_emit_message(true, '" + carried.Prefix + "', $1::bytea)"
	_, err = conn.ExecParams(ctx, query, [][]byte{message}, nil, []int16{binaryFormat}, nil).Close()
	return err
}

// logIn opens a session for one use: one that stayed would block DROP DATABASE.
func (p *Process) logIn(ctx context.Context, superuser string) (conn *pgconn.PgConn, first error) {
	config, err := pgconn.ParseConfig(fmt.Sprintf("host=%s port=%d user=unset sslmode=disable target_session_attrs=any", p.home.Short(), p.Port))
	if err != nil {
		return nil, err
	}
	config.RuntimeParams = sessionIn(p.version)
	for config.User = range Superusers(p.home, superuser) {
		for _, config.Database = range p.databases {
			conn, err := pgconn.ConnectConfig(ctx, config)
			if _, refused := errors.AsType[*pgconn.PgError](err); !refused {
				return conn, err
			}
			if first == nil {
				first = err
			}
		}
	}
	return nil, first
}
