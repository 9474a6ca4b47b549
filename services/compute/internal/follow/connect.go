package follow

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/conninfo"
)

// The SQLSTATEs that get an answer of their own.
const (
	wrongPassword  = "28P01"
	notAdmitted    = "28000"
	notPermitted   = "42501"
	noSuchObject   = "42704"
	duplicate      = "42710"
	tooManyClients = "53300"
	noFreeSlot     = "53400"
	notConfigured  = "55000"
	noSuchFile     = "58P01"
)

// purpose is the parameter "replication" of a connection.
type purpose string

const (
	physical purpose = "true"
	forSQL   purpose = "false"
)

// server is a connection to a source.
type server struct {
	*pgconn.PgConn
	host schemas.SourceHost
}

func stateOf(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

// connect tries the source's hosts in order, and returns the first that is of the kind asked for.
func (e *Environment) connect(ctx context.Context, source schemas.Source, why purpose) (*server, error) {
	wish := source.Options["target_session_attrs"]
	passes := []string{wish}
	if wish == "prefer-standby" {
		passes = []string{"standby", "any"}
	}
	var first error
	for _, kind := range passes {
		for _, host := range source.Hosts {
			s, err := e.dial(ctx, source, host, why)
			if err == nil && !s.isOfKind(kind) {
				s.close()
				err = schemas.Errorf(schemas.CodeUnavailable, "the source %s is not %s, as target_session_attrs asks: name one that is", host, kind)
			}
			if err == nil {
				return s, nil
			}
			first = cmp.Or(first, err)
		}
	}
	return nil, cmp.Or(first, schemas.Errorf(schemas.CodeInvalid, "the source has no host: name one"))
}

func (s *server) isStandby() bool { return s.ParameterStatus("in_hot_standby") == "on" }

func (s *server) isOfKind(kind string) bool {
	switch kind {
	case "primary", "read-write":
		return !s.isStandby()
	case "standby", "read-only":
		return s.isStandby()
	}
	return true
}

func (e *Environment) dial(ctx context.Context, source schemas.Source, host schemas.SourceHost, why purpose) (*server, error) {
	if err := conninfo.CheckOptions(source.Options); err != nil {
		return nil, err
	}
	// The empty ones keep out the files and variables of the agent's own user.
	params := map[string]string{
		"sslmode": "prefer", "sslrootcert": "", "sslcert": "", "sslkey": "", "passfile": "", "password": "",
		"connect_timeout": "10", "application_name": "varve",
	}
	maps.Copy(params, source.Options)
	maps.Copy(params, map[string]string{"host": host.Host, "port": fmt.Sprint(host.Port), "user": source.User, "dbname": source.Database, "replication": string(why)})
	remove, err := e.writeCertificates(source, params)
	if err != nil {
		return nil, err
	}
	defer remove()
	config, err := pgconn.ParseConfigWithOptions(connectionString(params), pgconn.ParseConfigOptions{
		GetSSLPassword: func(context.Context) string { return string(source.KeyPassword) },
	})
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "the source's parameters cannot be used (%w): correct them", err)
	}
	config.Password, config.ValidateConnect = string(host.Password), nil // A walsender runs no SQL.
	config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		return pgproto3.NewFrontend(bufio.NewReaderSize(r, copyBytes), w)
	}
	if host.Address != "" {
		config.LookupFunc = func(context.Context, string) ([]string, error) { return []string{host.Address}, nil }
	}
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return nil, explainRefusal(source, host, err)
	}
	return &server{conn, host}, nil
}

func connectionString(params map[string]string) string {
	var text strings.Builder
	for key, value := range params {
		fmt.Fprintf(&text, "%s='%s' ", key, strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(value))
	}
	return text.String()
}

// writeCertificates makes the files that pgconn insists on, for as long as it connects.
func (e *Environment) writeCertificates(source schemas.Source, params map[string]string) (remove func(), err error) {
	if source.RootCert == "" && source.Cert == "" {
		return func() {}, nil
	}
	dir, err := e.scratch()
	if err != nil {
		return nil, err
	}
	for key, content := range map[string]string{"sslrootcert": source.RootCert, "sslcert": source.Cert, "sslkey": string(source.Key)} {
		if content != "" {
			params[key] = filepath.Join(dir, key)
			err = errors.Join(err, os.WriteFile(params[key], []byte(content), 0o600))
		}
	}
	if remove = func() { _ = os.RemoveAll(dir) }; err != nil { // A leftover goes when the agent next starts.
		remove()
	}
	return remove, err
}

func explainRefusal(source schemas.Source, host schemas.SourceHost, err error) error {
	refusal, answered := errors.AsType[*pgconn.PgError](err)
	if !answered {
		return schemas.Errorf(schemas.CodeUnavailable, "cannot connect to the source %s (%s): check that it runs, its listen_addresses, the sslmode, and that the compute agent can reach it",
			host, strings.Join(strings.Fields(err.Error()), " "))
	}
	var fix string
	code := schemas.CodeInvalid
	switch refusal.Code {
	case wrongPassword:
		fix = "give the role's password in PGPASSWORD, ~/.pgpass or the URL"
	case notAdmitted:
		fix = fmt.Sprintf("check that the role exists and has LOGIN, add a line such as `host replication %s ADDRESS/32 scram-sha-256` to its pg_hba.conf, and reload it", source.User)
	case notPermitted:
		fix = fmt.Sprintf("run `ALTER ROLE %s REPLICATION` there", source.User)
	case tooManyClients:
		code, fix = schemas.CodeUnavailable, "raise its max_wal_senders so that two are free, set its wal_level to replica if that is minimal, and restart it"
	default:
		code, fix = schemas.CodeUnavailable, "see its log"
	}
	return schemas.Errorf(code, "the source %s refuses the role %s (%s): %s", host, source.User, refusal.Message, fix)
}
